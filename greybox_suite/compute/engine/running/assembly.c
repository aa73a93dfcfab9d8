/* Turns CasADi's instructions into those that tape.c runs. assembly.py calls the three parts, and orders the rows.
 * The OP_ codes are defined when this is compiled. Nothing here changes a result, not even in its last bit. */

/* A value is named after the instruction that makes it. `sloped` has a bit for each of a, b and c that has slopes. */
typedef struct { int depth, op, out, a, b, c, sloped; } Row;
typedef struct { int op, out, a, b, c, slope_a, slope_b, slope_c; } Instruction;
typedef struct { int same_as, depth, has_slopes, uses, row; } Value;

/* How many doubles this processor's vectors hold. */
int lanes(void) {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f")) return 8;
  if (__builtin_cpu_supports("avx2")) return 4;
#endif
  return 2;
}

#define MOST_WORDINGS 128

/* Reads CasADi's listing of a function, whose lines are like "@7 = (@2*@5);" and "output[1][0] = @7;".
 * Each line gets its three `numbers` that follow a "@" or a "[", or -1; and `like`, the first line that differs from it in
 * nothing else. All constants are alike. Returns whether there were `count` such lines. */
int read_listing(const char *text, int count, int *numbers, int *like) {
  unsigned long long wordings[MOST_WORDINGS];
  int firsts[MOST_WORDINGS], n_wordings = 0;
  for (int line = 0; line < count; line++, text++, numbers += 3) {
    unsigned long long wording = 0;
    int n_numbers = 0, known = 0;
    numbers[0] = numbers[1] = numbers[2] = -1;
    for (; *text != ';'; text++) {
      if (!*text) return 0;
      wording = wording * 1099511628211u + *text;
      if (*text != '@' && *text != '[') continue;
      if (n_numbers == 3) return 0;
      int number = 0;
      while (text[1] >= '0' && text[1] <= '9') number = 10 * number + (*++text - '0');
      numbers[n_numbers++] = number;
    }
    if (n_numbers == 1) wording = 0;
    while (known < n_wordings && wordings[known] != wording) known++;
    if (known == MOST_WORDINGS) return 0;
    if (known == n_wordings) wordings[n_wordings] = wording, firsts[n_wordings++] = line;
    like[line] = firsts[known];
  }
  return 1;
}

static int is_flat(int op) {
  return op == OP_SIGN || op == OP_CEIL || op == OP_LT || op == OP_LE || op == OP_EQ || op == OP_NE || op == OP_NOT ||
         op == OP_AND || op == OP_OR;
}

static int larger(int a, int b) { return a > b ? a : b; }

/* Depth is the longest way from a row's arguments. It is zero for what depends on theta alone. */
static void describe(Row *row, Value *values) {
  const Value *a = values + row->a, *b = values + row->b, *c = values + row->c;
  int deepest = larger(a->depth, larger(b->depth, c->depth));
  row->depth = deepest + (deepest > 0 || row->op == OP_OUTPUT);
  row->sloped = (a->has_slopes && row->op != OP_IF_ELSE_ZERO) + 2 * b->has_slopes + 4 * c->has_slopes;
  if (is_flat(row->op)) row->sloped = 0;
  values[row->out].depth = row->depth;
  values[row->out].has_slopes = row->sloped != 0;
}

/* A sum takes in a product that nothing else uses. That saves a third of all instructions. */
static void absorb_product(Row *sum, Row *rows, const Value *values) {
  for (int side = 0; side < (sum->op == OP_ADD ? 2 : 1); side++) {
    const Value *term = values + (side ? sum->a : sum->b);
    if (term->row < 0 || term->uses != 1 || !term->depth) continue;
    Row *product = rows + term->row;
    if (product->op != OP_MUL) continue;
    sum->c = side ? sum->b : sum->a;
    sum->op = sum->op == OP_ADD ? OP_ADD_PRODUCT : OP_SUB_PRODUCT;
    sum->a = product->a, sum->b = product->b;
    product->op = OP_CONST; /* which marks it as gone */
    return;
  }
}

/* Writes a row for each distinct operation, and returns how many; or -1 without memory.
 * The names below `zero` are the arguments and results: those below `sloped` have slopes, and theta lies in [theta, given).
 * Instruction k makes the name zero + 1 + k. `code` has its op, a and b; an input's a and an output's b are such slots. */
int simplify(int count, const int *code, int theta, int given, int sloped, int zero, Row *rows) {
  unsigned size = 4;
  while (size < 2u * count) size *= 2;
  Value *values = __builtin_calloc(zero + 1 + count, sizeof(Value));
  int *table = __builtin_calloc(size, sizeof(int)), made = 0;
  if (!values || !table) return __builtin_free(values), __builtin_free(table), -1;
  for (int name = 0; name <= zero + count; name++) {
    values[name].same_as = name;
    values[name].row = -1;
    values[name].depth = name < zero && !(theta <= name && name < given);
    values[name].has_slopes = name < sloped;
  }
  for (int k = 0; k < count; k++) {
    int op = code[3 * k], a = code[3 * k + 1], b = code[3 * k + 2], name = zero + 1 + k;
    if (op == OP_INPUT) values[name].same_as = a;
    if (op == OP_INPUT || op == OP_CONST) continue;
    a = values[a].same_as;
    if (op == OP_OUTPUT) name = b, b = zero;
    b = values[b].same_as;
    if (op == OP_SQ) op = OP_MUL, b = a;
    if (op == OP_TWICE) op = OP_ADD, b = a;
    if ((op == OP_ADD || op == OP_MUL) && a > b) { int first = b; b = a, a = first; }
    if (op != OP_OUTPUT) { /* an operation that was met before is not done again */
      unsigned at = (a * 2654435761u + b * 40503u + op) & (size - 1);
      const Row *met = 0;
      for (; table[at] && !met; at = (at + 1) & (size - 1)) {
        const Row *other = rows + table[at] - 1;
        if (other->op == op && other->a == a && other->b == b) met = other;
      }
      if (met) { values[name].same_as = met->out; continue; }
      table[at] = made + 1;
    }
    values[a].uses++, values[b].uses++, values[name].row = made;
    rows[made] = (Row){0, op, name, a, b, zero, 0};
    describe(rows + made++, values);
  }
  for (Row *row = rows; row < rows + made; row++) {
    if (row->op == OP_ADD || row->op == OP_SUB) absorb_product(row, rows, values);
    describe(row, values);
  }
  int kept = 0;
  for (int k = 0; k < made; k++) if (rows[k].op != OP_CONST) rows[kept++] = rows[k];
  __builtin_free(values), __builtin_free(table);
  return kept;
}

/* Gives each value a slot, which is used again once the value is dead. Returns the number of slots, or -1 without memory.
 * `slots` has, for each of the `names`, its slot or -1; `taken` of them are given out. */
int place(int count, const Row *rows, int names, int *slots, int taken, int zero, Instruction *code) {
  int *last_use = __builtin_calloc(2 * (unsigned long long)names, sizeof(int)), *vacant = last_use + names, n_vacant = 0;
  if (!last_use) return -1;
  for (int k = 0; k < count; k++) last_use[rows[k].a] = last_use[rows[k].b] = last_use[rows[k].c] = k;
  for (int name = 0; name < names; name++) if (slots[name] >= 0) last_use[name] = -1; /* these last for good */
  for (int k = 0; k < count; k++) {
    const Row *row = rows + k;
    int operands[3] = {row->a, row->b, row->c}, slopes[3];
    for (int i = 0; i < 3; i++) {
      slopes[i] = row->sloped >> i & 1 ? slots[operands[i]] : zero;
      if (last_use[operands[i]] == k) vacant[n_vacant++] = slots[operands[i]], last_use[operands[i]] = -1;
    }
    if (row->op != OP_SKIP && slots[row->out] < 0) {
      slots[row->out] = row->depth && n_vacant ? vacant[--n_vacant] : taken++;
      if (!row->depth) last_use[row->out] = -1; /* it is computed once, for all rows */
    }
    code[k] = (Instruction){row->op, row->op == OP_SKIP ? row->out : slots[row->out], slots[row->a], slots[row->b],
                            slots[row->c], row->sloped ? slopes[0] : -1, slopes[1], slopes[2]};
  }
  __builtin_free(last_use);
  return taken;
}
