//! A brand's webhooks. Each follows the log with a cursor of its own, so one that is down delays no other.

mod deliveries;
mod endpoints;
mod message;
mod message_types;

pub use deliveries::{Attempt, AttemptOutcome, DeliveryStatus, DueWebhook, WebhookDeliveries};
pub use endpoints::{SECRET_PREFIX, WebhookView, Webhooks};
pub use message::{Message, MessageBatch};
