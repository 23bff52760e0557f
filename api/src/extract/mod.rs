//! What handlers take from a request. Each extractor refuses with the API's own errors.

mod address;
mod caller;
mod customer;
mod input;
mod organization;

pub use address::{Address, ExactAddress, country};
pub use caller::{As, origin};
pub use input::{Body, OptionalBody, Query, Segment, Segments, present};
pub use organization::PickedOrganization;
