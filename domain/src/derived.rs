//! States with fields that follow from their other fields, and so are not stored.

/// Implements serde's traits for a type that derives them with `#[serde(remote = "Self")]`, so that its method
/// `derive_fields` fills in the `#[serde(skip)]` fields whenever it is read.
macro_rules! derive_fields_on_load {
    ($state:ty) => {
        impl serde::Serialize for $state {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                <$state>::serialize(self, serializer)
            }
        }

        impl<'de> serde::Deserialize<'de> for $state {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let mut state = <$state>::deserialize(deserializer)?;
                state.derive_fields();
                Ok(state)
            }
        }
    };
}
pub(crate) use derive_fields_on_load;
