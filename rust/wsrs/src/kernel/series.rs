//! Chebyshev series and Gauss–Legendre quadrature on [−1, 1].

use std::f64::consts::PI;

/// Σ `coefficients[k]` · Tₖ(t), by Clenshaw's recurrence.
pub(super) fn chebyshev(coefficients: &[f64], t: f64) -> f64 {
    let (mut next, mut after) = (0.0, 0.0);
    for &coefficient in coefficients[1..].iter().rev() {
        (next, after) = (coefficient + 2.0 * t * next - after, next);
    }
    coefficients[0] + t * next - after
}

/// Σ `coefficients[k]` · tᵏ, by Horner's rule.
pub(super) fn polynomial(coefficients: &[f64], t: f64) -> f64 {
    coefficients.iter().rev().fold(0.0, |sum, &c| sum * t + c)
}

/// The Chebyshev series of `terms` terms that interpolates `function`.
pub(super) fn interpolate(terms: usize, function: impl Fn(f64) -> f64) -> Vec<f64> {
    // Whole turns come off the angle in integers, which keeps the cosines accurate.
    let cosine = |k: usize, node: usize| {
        (PI * ((k * (2 * node + 1)) % (4 * terms)) as f64 / (2 * terms) as f64).cos()
    };
    let values: Vec<f64> = (0..terms).map(|node| function(cosine(1, node))).collect();
    (0..terms)
        .map(|k| {
            let sum: f64 = (0..terms).map(|node| values[node] * cosine(k, node)).sum();
            sum * if k == 0 { 1.0 } else { 2.0 } / terms as f64
        })
        .collect()
}

/// The monomial coefficients of T₀(2ν) … T_degree(2ν), lowest power first. All are exact.
pub(super) fn chebyshev_monomials(degree: usize) -> Vec<Vec<f64>> {
    let mut rows = vec![vec![1.0], vec![0.0, 2.0]];
    for k in 2..=degree {
        let mut row = vec![0.0];
        row.extend(rows[k - 1].iter().map(|c| 4.0 * c));
        row.iter_mut().zip(&rows[k - 2]).for_each(|(c, older)| *c -= older);
        rows.push(row);
    }
    rows.truncate(degree + 1);
    rows
}

/// The Bessel function Jₙ(z) for |z| ≤ π/2, where its power series loses no digits.
pub(super) fn bessel(order: usize, z: f64) -> f64 {
    let leading: f64 = (1..=order).map(|k| 0.5 * z / k as f64).product();
    let tail =
        (1..=12).rev().fold(1.0, |sum, k| 1.0 - sum * 0.25 * z * z / (k * (k + order)) as f64);
    leading * tail
}

/// Nodes in (0, `limit`), with weights that sum to 1, for the mean of an even function.
///
/// They are the positive half of the Gauss–Legendre rule with twice `count` points.
pub(super) fn even_quadrature(count: usize, limit: f64) -> Vec<(f64, f64)> {
    let order = 2.0 * count as f64;
    let legendre_and_slope = |t: f64| {
        let (mut value, mut lower) = (t, 1.0);
        for k in (2..=2 * count).map(|k| k as f64) {
            (value, lower) = (((2.0 * k - 1.0) * t * value - (k - 1.0) * lower) / k, value);
        }
        (value, order * (lower - t * value) / (1.0 - t * t))
    };
    (0..count)
        .map(|index| {
            let mut t = (PI * (index as f64 + 0.75) / (order + 0.5)).cos();
            for _ in 0..3 {
                let (value, slope) = legendre_and_slope(t);
                t -= value / slope;
            }
            let slope = legendre_and_slope(t).1;
            (t * limit, 2.0 / ((1.0 - t * t) * slope * slope))
        })
        .collect()
}
