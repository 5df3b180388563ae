//! Limits on what any code of these parameters could do, and whether this one reaches them.

use serde::Serialize;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Bound {
    pub name: &'static str,
    #[serde(skip)]
    pub title: &'static str,
    /// What is limited, and from which side: `d <=`, `k <=` or `n >=`.
    pub limits: &'static str,
    /// `None` when the code is outside the bound's conditions.
    pub value: Option<usize>,
    pub met: bool,
    pub applies_to: &'static str,
}

/// `disjoint_groups` says that checks of r + 1 columns each partition the code.
pub fn all(n: usize, k: usize, d: usize, r: usize, w: usize, disjoint_groups: bool) -> Vec<Bound> {
    let bound = |name, title, (limits, actual), value: Option<usize>, applies_to| Bound {
        name,
        title,
        limits,
        value,
        met: value == Some(actual),
        applies_to,
    };
    let (on_d, on_k, on_n) = (("d <=", d), ("k <=", k), ("n >=", n));
    let singleton_like = (n + 2).saturating_sub(k + k.div_ceil(r));
    let l_space = |residue| (disjoint_groups && d % 4 == residue).then(|| l_space(n, d, r));
    let mut bounds = vec![
        bound("singleton_like", "Singleton-like", on_d, Some(singleton_like), "every code"),
        bound("cm", "Cadambe-Mazumdar", on_k, Some(cadambe_mazumdar(n, d, r)), "every code"),
        bound("griesmer", "Griesmer", on_n, Some(griesmer(k, d)), "every code"),
        bound("plotkin", "Plotkin", on_k, plotkin(n, d), "d of about n/2 or more"),
        bound("l_space", "L-space", on_k, l_space(2), "disjoint groups and d = 2, 6, 10..."),
        bound("l_space_refined", "Refined L-space", on_k, l_space(0), "disjoint groups and d = 4, 8, 12..."),
        bound("explicit", "Explicit", on_k, explicit(n, d, r), "d >= 5 and 2 <= r <= n/2 - 2"),
    ];
    for binary in bounds[1..].iter_mut().filter(|_| w > 1) {
        *binary = Bound { value: None, met: false, applies_to: "w = 1", ..*binary };
    }
    bounds
}

fn griesmer(k: usize, d: usize) -> usize {
    (0..k).map(|i| d.div_ceil(1 << i.min(8))).sum()
}

fn plotkin(n: usize, d: usize) -> Option<usize> {
    // A parity column makes an odd distance even.
    let (n, d) = (n + d % 2, d + d % 2);
    let words = match (2 * d).checked_sub(n)? {
        0 => 4 * d,
        gap => 2 * (d / gap),
    };
    Some(words.max(1).ilog2() as usize)
}

pub fn cadambe_mazumdar(n: usize, d: usize, r: usize) -> usize {
    let with_groups = |t: usize| t * r + dimension_max(n - t * (r + 1), d);
    (1..=n / (r + 1)).map(with_groups).min().unwrap_or(n)
}

/// No binary linear code has a larger dimension. The true maximum can be smaller.
fn dimension_max(n: usize, d: usize) -> usize {
    /// The longest codes of distance 5 with 4 to 9 parity checks.
    const DISTANCE_5_LENGTHS: [usize; 6] = [5, 6, 8, 11, 17, 23];
    if n < d {
        return 0;
    }
    if d.is_multiple_of(2) {
        return dimension_max(n - 1, d - 1);
    }
    let by_griesmer = (1..=n).take_while(|&k| griesmer(k, d) <= n).count();
    let mut checks = ceil_log2(binomials(n)[..=d / 2].iter().sum());
    if d == 5 {
        checks = checks.max(4 + DISTANCE_5_LENGTHS.iter().filter(|&&longest| longest < n).count());
    }
    by_griesmer.min(n - checks).min(plotkin(n, d).unwrap_or(n))
}

/// Sphere packing among the words that have even weight in every group.
fn l_space(n: usize, d: usize, r: usize) -> usize {
    let groups = n / (r + 1);
    let in_group: Vec<u128> = binomials(r + 1).into_iter().step_by(2).collect();
    // ways[i] counts such words of weight 2i.
    let mut ways = vec![0u128; d / 4 + 1];
    ways[0] = 1;
    for _ in 0..groups {
        for i in (0..ways.len()).rev() {
            ways[i] = in_group.iter().zip(ways[..=i].iter().rev()).map(|(a, b)| a * b).sum();
        }
    }
    let mut ball: u128 = ways[..=(d - 1) / 4].iter().sum();
    if d.is_multiple_of(4) {
        ball += ways[d / 4].div_ceil((n / (d / 2)) as u128);
    }
    (r * groups).saturating_sub(ceil_log2(ball))
}

fn explicit(n: usize, d: usize, r: usize) -> Option<usize> {
    (d >= 5 && r >= 2 && 2 * r + 4 <= n).then(|| {
        let (n, r) = (n as f64, r as f64);
        let penalty = (1.0 + r * n / 2.0).log2().min(r * n / ((r + 1.0) * (r + 2.0)));
        // Rounding error must not take a whole number down by one.
        (n * r / (r + 1.0) - penalty + 1e-9) as usize
    })
}

/// Row n of Pascal's triangle, exactly.
fn binomials(n: usize) -> Vec<u128> {
    let mut row = vec![0; n + 1];
    row[0] = 1;
    for level in 1..=n {
        (1..=level).rev().for_each(|i| row[i] += row[i - 1]);
    }
    row
}

fn ceil_log2(value: u128) -> usize {
    (u128::BITS - (value - 1).leading_zeros()) as usize
}
