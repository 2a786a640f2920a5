//! Floor 2: what the caller gives, and the checks on it.

mod checks;
mod frame;
mod geometry;
mod observation;
mod parameters;
mod rings;
mod row_set;
mod selection;
mod weights;

pub(crate) use self::checks::{
    check_broken_rows, check_visibilities, check_weights, explain, find_bad_pixel, find_bad_value,
};
pub(crate) use self::frame::Frame;
pub use self::geometry::ImageGeometry;
pub(crate) use self::geometry::n_minus_one;
pub use self::observation::{Block, SPEED_OF_LIGHT};
pub(crate) use self::observation::{
    CHANNEL_PADDING, ChannelOrder, Extent, Observation, OwnedBlock,
};
pub use self::parameters::{Parameters, Stacking};
pub use self::rings::RingParameters;
pub(crate) use self::rings::{LEAST_TOLERANCE, MOST_TOLERANCE};
pub(crate) use self::row_set::{RowSet, SET_ROWS};
pub(crate) use self::selection::Selection;
pub use self::weights::Weights;
