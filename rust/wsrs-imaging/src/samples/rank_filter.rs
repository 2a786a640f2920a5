//! WSClean's rank filter, on the cells of a density that have any weight.

use crate::parts::{PART, each};

/// The rows in a part, unless the box has more.
const STRIP: usize = 64;

/// The cells that have any weight, in order, and their sums.
pub fn occupied(sums: &[f64]) -> (Vec<i64>, Vec<f64>) {
    let parts = each(
        sums.chunks(PART).enumerate(),
        #[inline(always)]
        |(number, part)| {
            let mut found = Vec::new();
            for (first, some) in (number * PART..).step_by(16).zip(part.chunks(16)) {
                if some.iter().fold(0, |bits, sum| bits | sum.to_bits()) != 0 {
                    found.extend((first..).zip(some).filter(|(_, sum)| **sum > 0.0));
                }
            }
            found
        },
    );
    parts.into_iter().flatten().map(|(cell, sum)| (cell as i64, *sum)).unzip()
}

/// Lowers each of the `factors` of the rising `cells` to at most `limit` times their mean in a box
/// that reaches `half` cells back and one fewer on. Empty cells do not count.
pub fn filter(cells: &[i64], factors: &[f64], columns: usize, half: usize, limit: f64) -> Vec<f64> {
    let rows = cells.last().map_or(0, |&last| last as usize / columns + 1);
    let start_of = |row: usize| cells.partition_point(|&cell| (cell as usize) < row * columns);
    let starts = Vec::from_iter((0..=rows).map(start_of));
    let in_row = |row: usize| {
        let own = starts[row.min(rows)]..starts[(row + 1).min(rows)];
        own.map(move |at| (cells[at] as usize - row * columns, factors[at]))
    };
    let strip = STRIP.max(2 * half);
    let strips = each((0..rows).step_by(strip), |top| {
        // The sum and the count in each column of the box's rows, and their running totals.
        let (mut in_columns, mut totals) = (vec![[0.0; 2]; columns], vec![[0.0; 2]; columns + 1]);
        let count = |in_columns: &mut [[f64; 2]], row: usize, sign: f64| {
            for (column, factor) in in_row(row) {
                let [sum, count] = in_columns[column];
                in_columns[column] = [sum + sign * factor, count + sign];
            }
        };
        (top.saturating_sub(half)..rows.min(top + half))
            .for_each(|row| count(&mut in_columns, row, 1.0));
        let mut filtered = Vec::new();
        for row in top..rows.min(top + strip) {
            let mut end = 0;
            for (column, factor) in in_row(row) {
                let (left, right) = (column.saturating_sub(half), columns.min(column + half));
                if left >= end {
                    (totals[left], end) = ([0.0; 2], left);
                }
                let mut total = totals[end];
                for (next, own) in totals[end + 1..=right].iter_mut().zip(&in_columns[end..]) {
                    total = [total[0] + own[0], total[1] + own[1]];
                    *next = total;
                }
                end = right;
                let [sum, count] = [0, 1].map(|k| totals[right][k] - totals[left][k]);
                filtered.push(factor.min(limit * sum.max(factor) / count));
            }
            count(&mut in_columns, row + half, 1.0);
            if row >= half {
                count(&mut in_columns, row - half, -1.0);
            }
        }
        filtered
    });
    strips.concat()
}
