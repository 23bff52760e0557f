//! The JSON of limits that a request can lift. `null` cannot say so where it means "the product's".

use ledger_domain::{SeatCount, Timestamp};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use utoipa::openapi::RefOr;
use utoipa::openapi::schema::{ObjectBuilder, OneOfBuilder, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

const UNLIMITED: &str = "unlimited";
const LIFETIME: &str = "lifetime";

/// A number, or `"unlimited"`.
#[derive(Clone, Copy)]
pub struct Seats(pub SeatCount);

impl Serialize for Seats {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            SeatCount::Limited(seats) => seats.serialize(serializer),
            SeatCount::Unlimited => UNLIMITED.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Seats {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)? {
            word if word == UNLIMITED => Ok(Self(SeatCount::Unlimited)),
            number => u32::deserialize(number)
                .map(|seats| Self(SeatCount::Limited(seats)))
                .map_err(|_| D::Error::custom(format!("must be a number of seats, or `{UNLIMITED}`"))),
        }
    }
}

impl PartialSchema for Seats {
    fn schema() -> RefOr<Schema> {
        OneOfBuilder::new().item(u32::schema()).item(word(UNLIMITED)).into()
    }
}

impl ToSchema for Seats {}

/// A time, or `"lifetime"` for none.
#[derive(Clone, Copy, Serialize)]
pub struct End(pub Option<Timestamp>);

impl<'de> Deserialize<'de> for End {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)? {
            word if word == LIFETIME => Ok(Self(None)),
            time => Timestamp::deserialize(time).map(|end| Self(Some(end))).map_err(D::Error::custom),
        }
    }
}

impl PartialSchema for End {
    fn schema() -> RefOr<Schema> {
        OneOfBuilder::new().item(super::schemas::Time::schema()).item(word(LIFETIME)).into()
    }
}

impl ToSchema for End {}

fn word(text: &str) -> ObjectBuilder {
    ObjectBuilder::new().schema_type(Type::String).enum_values(Some([text]))
}
