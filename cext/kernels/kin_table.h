/* Linear interpolation in tables, in either arithmetic. Beyond its ends a table's value is held. */
#ifndef KIN_TABLE_H
#define KIN_TABLE_H

typedef struct {
    kin_num x;
    kin_num y;
    kin_num slope; /* up to the next point; for the last, from the one before */
} kin_point;

/* The last point that is not beyond x, or the first. */
static inline const kin_point *table_point(const kin_point *points, int count, kin_num x) {
    while (count > 1) {
        const int half = count >> 1;
        points += num_less(x, points[half].x) ? 0 : half;
        count -= half;
    }
    return points;
}

static inline kin_num table_slope(const kin_point *points, int count, kin_num x) {
    const bool beyond = num_less(x, points->x) || num_less(points[count - 1].x, x);
    return beyond ? NUM_ZERO : table_point(points, count, x)->slope;
}

static inline kin_num table_value(const kin_point *points, int count, kin_num x) {
    const kin_point *point = table_point(points, count, x);
    if (point == &points[count - 1]) {
        return point->y;
    }
    return num_madd(num_max(num_sub(x, point->x), NUM_ZERO), point->slope, point->y);
}

/* A two-dimensional table is one array: the `rows` values of x, the `columns` values of y, then the
 * entries row by row. */
typedef enum { GRID_VALUE, GRID_X_SLOPE, GRID_Y_SLOPE } grid_part;

typedef struct {
    int index;        /* of the cell's lower edge */
    kin_num fraction; /* of the way across it */
    kin_num per_unit; /* the fraction's slope */
} grid_cell;

static inline void grid_locate(const kin_num *axis, int count, kin_num x, grid_cell *cell) {
    int index = 0;
    for (int cells = count - 1; cells > 1; cells -= cells >> 1) {
        index += num_less(x, axis[index + (cells >> 1)]) ? 0 : cells >> 1;
    }
    cell->index = index;
    if (num_less(x, axis[0]) || num_less(axis[count - 1], x)) {
        cell->fraction = num_less(x, axis[0]) ? NUM_ZERO : NUM_ONE;
        cell->per_unit = NUM_ZERO;
    } else {
        cell->per_unit = num_recip(num_sub(axis[index + 1], axis[index]));
        cell->fraction = num_mul(num_sub(x, axis[index]), cell->per_unit);
    }
}

static inline kin_num grid_between(kin_num from, kin_num to, kin_num fraction) {
    return num_madd(fraction, num_sub(to, from), from);
}

static inline kin_num grid_look_up(const kin_num *grid, int rows, int columns, kin_num x, kin_num y,
                                   grid_part part) {
    grid_cell row;
    grid_cell column;
    grid_locate(grid, rows, x, &row);
    grid_locate(grid + rows, columns, y, &column);
    const kin_num *lower = &grid[rows + columns + row.index * columns + column.index];
    const kin_num *upper = lower + columns;
    if (part == GRID_Y_SLOPE) {
        const kin_num rise =
            grid_between(num_sub(lower[1], lower[0]), num_sub(upper[1], upper[0]), row.fraction);
        return num_mul(rise, column.per_unit);
    }
    const kin_num from = grid_between(lower[0], lower[1], column.fraction);
    const kin_num to = grid_between(upper[0], upper[1], column.fraction);
    return part == GRID_VALUE ? grid_between(from, to, row.fraction)
                              : num_mul(num_sub(to, from), row.per_unit);
}

#endif
