//! Extractors for handlers. Each rejects a request with the API's own error format.

mod address;
mod caller;
mod customer;
mod input;
mod organization;

pub use address::{ClientIp, RateLimitAddress, country};
pub use caller::{As, request_context};
pub use input::{Body, OptionalBody, Query, Segment, Segments, present};
pub use organization::SelectedOrganization;
