//! The rules of the license business, as pure functions.
//!
//! Each aggregate has a `decide` (state and command to events or a refusal) and an `evolve` (state and
//! event to state). Nothing here does I/O, reads a clock or draws a random number: time, ids and digests
//! arrive in the command.

pub mod brand;
pub mod bulk;
pub mod erasure;
pub mod key_batch;
pub mod lease;
pub mod license_key;
pub mod money;
pub mod notification;
pub mod organization;
pub mod purchase;
pub mod release;
pub mod reminder;
pub mod search;
pub mod text;
pub mod trial;
pub mod vault;
pub mod wordpress;

mod actor;
mod any_event;
mod country;
mod derived;
mod digest;
mod email;
mod encoding;
mod event;
mod fingerprint;
mod ids;
mod instance;
mod key_text;
mod metadata;
mod period;
mod refusal;
mod staging;
mod standing;
mod terms;
mod time;
mod vault_ref;
mod version;

pub use actor::Actor;
pub use any_event::{AnyEvent, EventType};
pub use country::Country;
pub use digest::Digest;
pub use email::Email;
pub use encoding::{EncodingError, STATE_FORMAT};
pub use event::{Erases, Event, Rules, StoredEvent, Timestamped, UnreadableEvent, Violation};
pub use fingerprint::{Components, Fingerprint};
pub use ids::{
    ApiKeyId, BatchId, BrandId, BulkJobId, BundleId, FileId, KeyId, LicenseId, OrganizationId, PaymentId,
    ProductId, PurchaseId, ReleaseId, VaultId, WebhookId,
};
pub use instance::Instance;
pub use key_text::{KeyFormat, KeyText};
pub use metadata::Metadata;
pub use period::Period;
pub use refusal::Refusal;
pub use standing::{Phase, Standing, Status, Validity};
pub use terms::{SeatCount, Terms, TermsChange, check_days, check_seats};
pub use time::{PlainDate, Timestamp};
pub use vault_ref::VaultRef;
