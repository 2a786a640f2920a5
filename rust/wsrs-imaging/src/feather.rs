//! Blends the edges of facets, whose pixels are given as runs along the image's rows.

use crate::parts::{PART, each};

/// A row, and where the run starts and stops in it. They are listed in order of row.
pub type Run = [i64; 3];

/// Fills `out` with each pixel's share in a facet: the part of `all` the facets' pixels within
/// `radius` that are its `own`. A pixel in no facet has none.
///
/// `out` is a box of this `width`, which begins at the row and column `corner`.
pub fn shares(
    [own, all]: [&[Run]; 2],
    radius: i64,
    corner: [i64; 2],
    (out, width): (&mut [f32], usize),
) {
    let rows = PART.div_ceil(width);
    each(out.chunks_mut(rows * width).enumerate(), |(part, out)| {
        let [mut of_own, mut of_all, mut is_covered] = [(); 3].map(|()| Vec::new());
        for (row, out) in (corner[0] + (part * rows) as i64..).zip(out.chunks_mut(width)) {
            count_near(own, radius, [row, corner[1]], width, &mut of_own);
            count_near(all, radius, [row, corner[1]], width, &mut of_all);
            count_near(all, 0, [row, corner[1]], width, &mut is_covered);
            for (x, out) in out.iter_mut().enumerate() {
                *out = (of_own[x] * is_covered[x]) as f32 / of_all[x].max(1) as f32;
            }
        }
    });
}

/// For `width` pixels of a row, from a column on: how many of the runs' pixels are within `radius`.
fn count_near(runs: &[Run], radius: i64, [row, left]: [i64; 2], width: usize, out: &mut Vec<i64>) {
    // Each run adds a trapezium, whose second differences are four impulses.
    let (mut count, mut slope) = (0, 0);
    out.clear();
    out.resize(width, 0);
    let near = &runs[runs.partition_point(|run| run[0] < row - radius)..];
    for &[own_row, start, stop] in near.iter().take_while(|run| run[0] <= row + radius) {
        let reach = ((radius.pow(2) - (own_row - row).pow(2)) as f64).sqrt() as i64;
        let corners = [start - reach, stop - reach, start + reach + 1, stop + reach + 1];
        for (x, impulse) in corners.into_iter().zip([1, -1, -1, 1]) {
            if x < left {
                (count, slope) = (count + impulse * (left - x), slope + impulse);
            } else if let Some(out) = out.get_mut((x - left) as usize) {
                *out += impulse;
            }
        }
    }
    for out in out {
        slope += *out;
        count += slope;
        *out = count;
    }
}
