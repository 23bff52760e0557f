//! The mirror to EventStoreDB.

#[cfg(feature = "eventstoredb")]
mod copying;
#[cfg(feature = "eventstoredb")]
mod double;
#[cfg(feature = "eventstoredb")]
mod protobuf;
mod setting;
