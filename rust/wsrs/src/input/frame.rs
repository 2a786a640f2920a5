//! Axes in which a flat array's baselines have hardly any w.

/// The caller's axes, turned about u and then about v.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Frame {
    /// The cosine and sine of the angles by which u, and v, lean towards w.
    pub leans: [[f64; 2]; 2],
}

impl Frame {
    /// The axes whose uv plane is w = a u + b v.
    pub fn of_plane([a, b]: [f64; 2]) -> Self {
        let lean = |slope: f64| [1.0, slope].map(|side| side / slope.hypot(1.0));
        let of_v = lean(b);
        Self { leans: [lean(a * of_v[0]), of_v] }
    }

    /// A baseline or a direction, in these axes.
    #[inline]
    pub fn turn(&self, [u, v, w]: [f64; 3]) -> [f64; 3] {
        let lean = |[cos, sin]: [f64; 2], x: f64, w: f64| (x * cos + w * sin, w * cos - x * sin);
        let (v, w) = lean(self.leans[1], v, w);
        let (u, w) = lean(self.leans[0], u, w);
        [u, v, w]
    }

    /// The w that a turned baseline had between the two turns.
    #[inline]
    pub fn w_midway(&self, [u, _, w]: [f64; 3]) -> f64 {
        let [cos, sin] = self.leans[0];
        w * cos + u * sin
    }
}
