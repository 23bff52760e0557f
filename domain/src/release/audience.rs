//! Who is offered a release: a channel, and a share of that channel's installations.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Version;
use crate::{Digest, Refusal, ReleaseId, terms, text};

const EVERYONE: u32 = 100;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Channel(String);

impl Channel {
    pub fn stable() -> Self {
        Self("stable".to_owned())
    }

    pub fn beta() -> Self {
        Self("beta".to_owned())
    }

    /// For the protocols that only say whether they want betas.
    pub fn beta_if(wants_beta: bool) -> Self {
        if wants_beta { Self::beta() } else { Self::stable() }
    }

    /// `latest` is electron-updater's name for `stable`.
    pub fn parse(name: &str) -> Result<Self, String> {
        let name = name.trim().to_ascii_lowercase();
        text::check_slug(&name)?;
        Ok(if name == "latest" { Self::stable() } else { Self(name) })
    }

    pub fn is_stable(&self) -> bool {
        self.0 == "stable"
    }

    /// Whether an installation on this channel is offered the releases of `other`.
    pub(super) fn includes(&self, other: &Self) -> bool {
        other == self || other.is_stable() || (self.0 == "alpha" && other.0 == "beta")
    }
}

impl TryFrom<String> for Channel {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        Self::parse(&name)
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Audience {
    pub channel: Channel,
    pub rollout_percent: u32,
}

impl Audience {
    pub(crate) fn default_for(version: &str) -> Self {
        Self { channel: Channel::beta_if(Version::of(version).is_pre_release()), rollout_percent: EVERYONE }
    }

    /// An installation keeps its place in a release's rollout, so a wider share keeps those that had it. Each release
    /// draws anew, so the same customers are not always first. An installation without a name comes last.
    pub(super) fn has_reached(&self, release: ReleaseId, installation: Option<&str>) -> bool {
        let place = |name: &str| {
            let Digest([a, b, c, d, ..]) = Digest::sha256(&[release.0.as_bytes(), name.as_bytes()]);
            u32::from_be_bytes([a, b, c, d]) % EVERYONE
        };
        self.rollout_percent == EVERYONE
            || installation.is_some_and(|name| place(name) < self.rollout_percent)
    }
}

/// `None` leaves a value as it is.
#[derive(Clone, Debug, Default)]
pub struct AudienceChange {
    pub channel: Option<Channel>,
    pub rollout_percent: Option<u32>,
}

impl AudienceChange {
    pub(crate) fn apply_to(self, old: &Audience, version: &str) -> Result<Audience, Refusal> {
        let channel = self.channel.unwrap_or_else(|| old.channel.clone());
        let rollout_percent = self.rollout_percent.unwrap_or(old.rollout_percent);
        terms::check_range(rollout_percent, 0, EVERYONE).map_err(Refusal::invalid("rollout_percent"))?;
        if channel.is_stable() && Version::of(version).is_pre_release() {
            return Err(Refusal::invalid("channel")(format!(
                "cannot be stable, since {version} is a pre-release"
            )));
        }
        Ok(Audience { channel, rollout_percent })
    }
}
