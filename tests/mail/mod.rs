//! Which mails customers get, and how they are sent.

pub mod notifications;
mod transport;
