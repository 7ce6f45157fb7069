"""The loops that matrix code calls. They find their operands through tables of cell numbers."""

import math

from estimators.runtime.machine_code.operations import Block

LANES = 8
"""Of an elementwise loop. It may run past the end by less than that."""

_ENTRY = """
define internal i64 @entry(ptr %table, i64 %i) alwaysinline {
  %at = getelementptr i32, ptr %table, i64 %i
  %narrow = load i32, ptr %at
  %wide = zext i32 %narrow to i64
  ret i64 %wide
}
define internal ptr @cell(ptr %work, ptr %table, i64 %i) alwaysinline {
  %index = call i64 @entry(ptr %table, i64 %i)
  %at = getelementptr double, ptr %work, i64 %index
  ret ptr %at
}
"""

# to[i] = work[table[i]], for i below a count that is not zero
_GATHER = """
define internal void @gather(ptr %to, ptr %work, ptr %table, i64 %count) noinline {
start:
  br label %loop
loop:
  %i = phi i64 [0, %start], [%next, %loop]
  %from = call ptr @cell(ptr %work, ptr %table, i64 %i)
  %value = load double, ptr %from
  %at = getelementptr double, ptr %to, i64 %i
  store double %value, ptr %at
  %next = add i64 %i, 1
  %more = icmp ult i64 %next, %count
  br i1 %more, label %loop, label %end
end:
  ret void
}
"""

# to[i] = work[first[i]] + the sum of work[left[k]] * work[right[k]], for k up to ends[i].
# `to`, `first` and `left` stand for columns of `height` numbers; `right` for single ones.
_SUM_PRODUCTS = """
define internal void @{name}(ptr %to, ptr %work, i64 %count, ptr %first, ptr %ends,
                             ptr %left, ptr %right) noinline {{
start:
  br label %column
column:
  %i = phi i64 [0, %start], [%next_i, %summed]
  %begin = phi i64 [0, %start], [%end, %summed]
  %end = call i64 @entry(ptr %ends, i64 %i)
  %first_at = call ptr @cell(ptr %work, ptr %first, i64 %i)
  {load_first}
  %any = icmp ult i64 %begin, %end
  br i1 %any, label %term, label %summed
term:
  %k = phi i64 [%begin, %column], [%next_k, %term]
  {so_far}
  %left_at = call ptr @cell(ptr %work, ptr %left, i64 %k)
  %right_at = call ptr @cell(ptr %work, ptr %right, i64 %k)
  %y = load <1 x double>, ptr %right_at, align 8
  {add_term}
  %next_k = add i64 %k, 1
  %more_terms = icmp ult i64 %next_k, %end
  br i1 %more_terms, label %term, label %summed
summed:
  {total}
  %to_at = getelementptr [{height} x double], ptr %to, i64 %i
  {store}
  %next_i = add i64 %i, 1
  %more_columns = icmp ult i64 %next_i, %count
  br i1 %more_columns, label %column, label %done
done:
  ret void
}}
"""
# The above for the piece of a column that begins at its row {r}.
_FOR_EACH_PIECE = {
    "load_first": """
  %first{r} = getelementptr double, ptr %first_at, i64 {r}
  %initial{r} = load {vector}, ptr %first{r}, align 8""",
    "so_far": """
  %before{r} = phi {vector} [%initial{r}, %column], [%after{r}, %term]""",
    "add_term": """
  %left{r} = getelementptr double, ptr %left_at, i64 {r}
  %x{r} = load {vector}, ptr %left{r}, align 8
  %y{r} = shufflevector <1 x double> %y, <1 x double> poison, <{lanes} x i32> zeroinitializer
  %product{r} = fmul {vector} %x{r}, %y{r}
  %after{r} = fadd {vector} %before{r}, %product{r}""",
    "total": """
  %sum{r} = phi {vector} [%initial{r}, %column], [%after{r}, %term]""",
    "store": """
  %to{r} = getelementptr double, ptr %to_at, i64 {r}
  store {vector} %sum{r}, ptr %to{r}, align 8""",
}

_ELEMENTWISE = """
define internal void @{name}(ptr %to, ptr %x, ptr %y, i64 %count) noinline {{
start:
  br label %loop
loop:
  %i = phi i64 [0, %start], [%next, %loop]
  {body}
  %next = add i64 %i, {lanes}
  %more = icmp ult i64 %next, %count
  br i1 %more, label %loop, label %end
end:
  ret void
}}
"""


def gather(definitions: set[str]) -> str:
    definitions.update((_ENTRY, _GATHER))
    return "gather"


def sum_products(definitions: set[str], height: int) -> str:
    parts, row = dict.fromkeys(_FOR_EACH_PIECE, ""), 0
    while row < height:
        # LLVM keeps a vector in registers only if its width is a power of two.
        lanes = min(LANES, 2 ** int(math.log2(height - row)))
        for part, text in _FOR_EACH_PIECE.items():
            parts[part] += text.format(r=row, lanes=lanes, vector=f"<{lanes} x double>")
        row += lanes
    name = f"sum_products_{height}"
    definitions.update((_ENTRY, _SUM_PRODUCTS.format(name=name, height=height, **parts)))
    return name


def elementwise(definitions: set[str], operation: int, are_scalars: list[bool]) -> str:
    """to[i] = operation(x[i], y[i]), or of x[i] alone. A scalar serves for every i."""
    block = Block(definitions, LANES)
    operands = [
        block.load_into_all_lanes(pointer, 0) if is_scalar else block.load(pointer, "%i")
        for pointer, is_scalar in zip(("%x", "%y"), are_scalars, strict=False)
    ]
    block.store(block.apply(operation, *operands), "%to", "%i")
    name = "_".join(["elementwise", str(operation), *map(str, are_scalars)])
    definitions.add(_ELEMENTWISE.format(name=name, body="\n".join(block.lines), lanes=LANES))
    return name
