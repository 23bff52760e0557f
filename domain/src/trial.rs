//! Who may start a trial: each device and each address gets one of a piece of software.
//!
//! A trial leaves [marks](Mark) in the vault, where erasure removes them. Their unique index decides a race.

use serde::{Deserialize, Serialize};

use crate::brand::{Brand, CatalogEntry, Product};
use crate::{Components, Digest, Email, Fingerprint, Instance, ProductId, Refusal};

impl Brand {
    /// The product that software which names this one gets a trial of: itself or, for a base that has no trial, its
    /// oldest edition that has one.
    pub fn trial_product<'brand>(&'brand self, named: &'brand Product) -> Result<&'brand Product, Refusal> {
        let mut candidates = [named].into_iter().chain(self.editions_of(named.id));
        match candidates.find(|product| product.trial_days.is_some() && !product.is_archived) {
            Some(product) => Ok(product),
            None => named.require_not_archived().and(Err(Refusal::TrialNotOffered)),
        }
    }
}

/// Whoever asks for a trial.
#[derive(Clone)]
pub struct Applicant {
    pub instance: Instance,
    pub components: Components,
    pub email: Option<Email>,
}

/// One thing by which an applicant is known to have had a trial of `software`. Its JSON is a stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    pub software: ProductId,
    #[serde(flatten)]
    pub feature: Feature,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Feature {
    /// Folded.
    Address(String),
    /// Normalized.
    Instance(String),
    Component {
        digest: Digest,
        device: Fingerprint,
    },
}

impl Applicant {
    pub fn marks(&self, software: ProductId) -> Vec<Mark> {
        let device = self.device();
        let components =
            device.components().iter().map(|&digest| Feature::Component { digest, device: device.clone() });
        let address = self.email.as_ref().map(|email| Feature::Address(email.folded()));
        let features = [Feature::Instance(self.instance.normalized().to_owned())]
            .into_iter()
            .chain(address)
            .chain(components);
        features.map(|feature| Mark { software, feature }).collect()
    }

    /// Refuses an applicant who left any of these marks for this software. A device is known as for a seat, by most of
    /// its components.
    pub fn require_first_trial(&self, software: &CatalogEntry, earlier: &[Mark]) -> Result<(), Refusal> {
        let own_device = self.device();
        let is_own = |mark: &Mark| match &mark.feature {
            Feature::Address(address) => self.email.as_ref().is_some_and(|email| email.folded() == *address),
            Feature::Instance(instance) => self.instance.normalized() == instance,
            Feature::Component { device, .. } => device.majority_shared(&own_device).is_some(),
        };
        let mut of_software = earlier.iter().filter(|mark| software.is_same_software(mark.software));
        if of_software.any(is_own) { Err(Refusal::TrialAlreadyUsed) } else { Ok(()) }
    }

    /// Not keyed as a seat's fingerprint is, since it must match across keys. So it stays out of the log.
    fn device(&self) -> Fingerprint {
        self.components.fingerprint(|component| Digest::sha256(&[component.as_bytes()]))
    }
}

impl Mark {
    /// The text that only one mark may have.
    ///
    /// A component alone may be a common one, so it claims the rest of its device. Two devices that differ in one
    /// component then collide, where the rest is a majority. Those that differ in more are told by their lookups.
    pub(crate) fn claim(&self) -> String {
        let text =
            |digests: &mut dyn Iterator<Item = &Digest>| String::from_iter(digests.map(ToString::to_string));
        let feature = match &self.feature {
            Feature::Address(address) => format!("address {address}"),
            Feature::Instance(instance) => format!("instance {instance}"),
            Feature::Component { digest, device } => match device.components() {
                all @ [_, _, _, ..] => {
                    format!("most of {}", text(&mut all.iter().filter(|other| *other != digest)))
                }
                all => format!("{digest} of {}", text(&mut all.iter())),
            },
        };
        format!("{} {feature}", self.software)
    }
}
