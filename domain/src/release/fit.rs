//! Whether a release fits an installation and its license.

use super::{Channel, Release, ReleaseFile, Updater, Version};
use crate::{Instance, Refusal, Terms, Timestamp};

/// What is known of the software that asks for an update.
#[derive(Clone, Debug, Default)]
pub struct Installation<'request> {
    /// `None` for an updater that is shown every channel, and picks.
    pub channel: Option<Channel>,
    pub updater: Updater,
    /// Decides its place in a rollout.
    pub instance: Option<&'request Instance>,
    /// A version that is not given is taken to be new enough.
    pub wordpress: Option<&'request str>,
    pub php: Option<&'request str>,
}

/// The releases that a license pays for.
#[derive(Clone, Copy, Debug)]
pub struct Coverage<'license> {
    pub terms: &'license Terms,
    pub updates_until: Option<Timestamp>,
}

/// A release, and the file of it to install.
#[derive(Clone, Copy, Debug)]
pub struct Offer<'brand> {
    pub release: &'brand Release,
    pub file: &'brand ReleaseFile,
}

impl Installation<'_> {
    pub(crate) fn offer<'brand>(&self, release: &'brand Release) -> Option<Offer<'brand>> {
        let Release { id, audience, compatibility, .. } = release;
        let fits = self.channel.as_ref().is_none_or(|channel| channel.includes(&audience.channel))
            && audience.has_reached(*id, self.instance.map(Instance::normalized))
            && suffices(self.wordpress, compatibility.requires.as_deref())
            && suffices(self.php, compatibility.requires_php.as_deref());
        if fits { self.updater.offer(release) } else { None }
    }
}

/// Some sites hide their version behind other text, which then counts as not given.
fn suffices(installed: Option<&str>, minimum: Option<&str>) -> bool {
    let installed = installed.filter(|version| version.starts_with(|c: char| c.is_ascii_digit()));
    installed
        .zip(minimum)
        .is_none_or(|(installed, minimum)| Version::of(installed).is_at_least(&Version::of(minimum)))
}

impl Coverage<'_> {
    pub fn require(self, release: &Release) -> Result<(), Refusal> {
        match self.updates_until {
            Some(updates_until) if release.first_published_at > updates_until => {
                Err(Refusal::UpdatesEnded { updates_until })
            }
            _ => self.terms.require_version(&release.version),
        }
    }
}
