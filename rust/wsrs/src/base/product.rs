//! The product of two small real matrices, which lie anywhere in the cache.

use super::real::{Real, lanes};
use super::simd::Lanes;

/// Rows are done two at a time and columns by whole vectors, so the arrays need room for those.
pub(crate) struct Product<'a, D> {
    /// The result's rows, the terms in each sum, and the result's columns.
    pub size: [usize; 3],
    /// With the steps to the next row and to the next term.
    pub left: (&'a [D], [usize; 2]),
    /// With the step to the next term.
    pub right: (&'a [D], usize),
}

impl<D: Real> Product<'_, D> {
    /// Adds it to `result`, which comes with the step to its next row; or sets that. `between` is
    /// called before each block of two rows and a few vectors.
    #[inline(always)]
    pub fn put<S: Lanes>(
        &self,
        simd: S,
        (result, step): (&mut [D], usize),
        add: bool,
        between: &mut impl FnMut(),
    ) {
        let (lanes, mut first) = (lanes::<D, S>(), 0);
        while first < self.size[2] {
            let (place, result) = ((first, add), (&mut result[first..], step));
            first += match (self.size[2] - first).div_ceil(lanes) {
                1 => self.put_vectors::<S, 1>(simd, place, result, between),
                2 => self.put_vectors::<S, 2>(simd, place, result, between),
                3 | 5 | 6 => self.put_vectors::<S, 3>(simd, place, result, between),
                _ => self.put_vectors::<S, 4>(simd, place, result, between),
            };
        }
    }

    /// Does `V` vectors of each row from column `first`, and says how many columns that is.
    #[inline(always)]
    fn put_vectors<S: Lanes, const V: usize>(
        &self,
        simd: S,
        (first, add): (usize, bool),
        (result, step): (&mut [D], usize),
        between: &mut impl FnMut(),
    ) -> usize {
        let ((left, [row_step, term_step]), (right, right_step)) = (self.left, self.right);
        let (rows, terms, columns) =
            (self.size[0].next_multiple_of(2), self.size[1], V * lanes::<D, S>());
        assert!(
            rows > 0 && terms > 0 && (rows - 1) * row_step + (terms - 1) * term_step < left.len()
        );
        assert!(
            (terms - 1) * right_step + first + columns <= right.len()
                && (rows - 1) * step + columns <= result.len()
        );
        for row in (0..rows).step_by(2) {
            between();
            let mut sums = [[D::splat(simd, D::ZERO); V]; 2];
            // SAFETY: the last row, term and column were checked above, and any bits are a vector.
            unsafe {
                for term in 0..terms {
                    let vectors =
                        right.as_ptr().add(term * right_step + first).cast::<D::Vector<S>>();
                    for r in 0..2 {
                        let factor = D::splat(
                            simd,
                            *left.get_unchecked((row + r) * row_step + term * term_step),
                        );
                        for v in 0..V {
                            sums[r][v] = D::times_plus(
                                simd,
                                factor,
                                vectors.add(v).read_unaligned(),
                                sums[r][v],
                            );
                        }
                    }
                }
                for r in 0..2 {
                    let vectors = result.as_mut_ptr().add((row + r) * step).cast::<D::Vector<S>>();
                    for (vector, sum) in (0..V).map(|v| (vectors.add(v), sums[r][v])) {
                        vector.write_unaligned(if add {
                            D::plus(simd, vector.read_unaligned(), sum)
                        } else {
                            sum
                        });
                    }
                }
            }
        }
        columns
    }
}
