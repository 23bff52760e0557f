//! Events in plain words. No match here has a catch-all, so a new kind of event does not compile without its words.

use std::collections::HashMap;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use ledger_domain::brand::Brand;
use ledger_domain::license_key::{HoldCause, KeyEvent, LicenseAfter, SeatKind, Source};
use ledger_domain::vault::{NoteValue, OrderValue};
use ledger_domain::{OrganizationId, ProductId, Timestamp, VaultId};
use ledger_store::Result;

use super::actors::{Audience, name_of};
use super::feed::LoggedEvent;
use super::vault_values::{ERASED, VaultValues};

/// Describes a key's events. It holds the names of the things that they refer to.
pub(super) struct EventDescriber {
    pub audience: Audience,
    pub organizations: HashMap<OrganizationId, String>,
    pub brand: Arc<Brand>,
    pub values: VaultValues,
}

impl EventDescriber {
    /// Says who did what, and why. `license` is as the event left it.
    pub fn describe(
        &self,
        event: &LoggedEvent,
        key_event: &KeyEvent,
        license: Option<&LicenseAfter>,
    ) -> Result<String> {
        let (who, action) = (
            name_of(&self.brand, &self.values, &event.actor, self.audience),
            self.action(key_event, license)?,
        );
        let why = key_event.reason().map(|reason| format!(" Reason: {}", self.values.text(reason.id)));
        Ok(format!("{who} {action}.{}", why.unwrap_or_default()))
    }

    #[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
    fn action(&self, key_event: &KeyEvent, after: Option<&LicenseAfter>) -> Result<String> {
        let license = after.map_or("a license".to_owned(), |after| {
            format!("the {} license", self.product(after.product_id))
        });
        let in_use = after.map(seats_in_use).unwrap_or_default();
        Ok(match key_event {
            KeyEvent::LicenseKeyIssued { customer, .. } => {
                format!("issued the key to {}", self.values.text(customer.id))
            }
            KeyEvent::AnonymousKeyIssued { .. } => "issued the key, without an address".to_owned(),
            KeyEvent::CodeIssued { product_id, .. } => {
                format!("issued the key as a code for {}", self.product(*product_id))
            }
            KeyEvent::CodeRedeemed { customer } => {
                format!("redeemed the code for {}", self.values.text(customer.id))
            }
            KeyEvent::TrialStarted { .. } => format!("started {license} as a trial"),
            KeyEvent::TrialConverted { expires_at, .. } => {
                format!("converted the trial of {license} to a paid one, with {}", expiry(*expires_at))
            }
            KeyEvent::LicenseUpdatesChanged { updates_until, .. } => match updates_until {
                Some(until) => format!("gave {license} updates until {}", format_instant(*until)),
                None => format!("gave {license} updates without an end"),
            },
            KeyEvent::LicenseProvisioned { expires_at, terms, imported: Some(provenance), .. } => {
                let created = provenance
                    .originally_created_at
                    .map(|at| format!(", where it was created on {}", format_instant(at)));
                let (source, created) = (provenance.source.description(), created.unwrap_or_default());
                format!(
                    "imported {license} with {} and {} from {source}{created}",
                    seats(terms.seat_limit),
                    expiry(*expires_at)
                )
            }
            KeyEvent::LicenseActivated {
                activation,
                seat: SeatKind::Imported | SeatKind::ImportedStaging,
                ..
            } => {
                format!("imported the activation of {license} on {}{in_use}", self.site(activation.id)?)
            }
            KeyEvent::LicenseProvisioned { expires_at, terms, .. } => {
                format!("provisioned {license} with {} and {}", seats(terms.seat_limit), expiry(*expires_at))
            }
            KeyEvent::LicenseActivated { activation, seat: SeatKind::Paid, .. } => {
                format!("activated {license} on {}{in_use}", self.site(activation.id)?)
            }
            KeyEvent::LicenseActivated { activation, seat: SeatKind::Staging, .. } => {
                format!(
                    "activated {license} on {}, a staging site that takes no seat",
                    self.site(activation.id)?
                )
            }
            KeyEvent::DeviceRecognized { activation_id, identifier, .. } => {
                let (now, first) = (self.values.text(identifier.id), self.site(*activation_id)?);
                format!(
                    "presented {now}, which its components show to be the device {first}; it keeps its seat on {license}"
                )
            }
            KeyEvent::SeatLapsed { activation_id, leased_until, .. } => {
                let (site, end) = (self.site(*activation_id)?, format_instant(*leased_until));
                format!(
                    "freed the floating seat of {site} on {license}, whose lease ran out on {end}{in_use}"
                )
            }
            KeyEvent::SeatTakenOffline { activation_id, offline_until, .. } => {
                let (site, end) = (self.site(*activation_id)?, format_instant(*offline_until));
                format!("sent the request file of {site}, which may use {license} offline until {end}")
            }
            KeyEvent::SeatReturned { activation_id, .. } => {
                format!("returned the answer file of {} for {license}", self.site(*activation_id)?)
            }
            KeyEvent::SeatReclaimed { activation_id, offline_until, .. } => {
                let (site, end) = (self.site(*activation_id)?, format_instant(*offline_until));
                format!(
                    "took back the offline seat of {site} without its return file; it can still use {license} until {end}"
                )
            }
            KeyEvent::DeactivationConfirmed { activation_id, .. } => {
                format!(
                    "gave the code that was mailed to the customer for deactivating {}",
                    self.site(*activation_id)?
                )
            }
            KeyEvent::LicenseKeyRotated { .. } => "replaced the key with a new one".to_owned(),
            KeyEvent::LicenseKeyTransferred { customer, .. } => {
                format!("transferred the licenses to {}, under a new key", self.values.text(customer.id))
            }
            KeyEvent::BundleProvisioned { bundle_slug, .. } => {
                format!("provisioned these as the bundle {bundle_slug}")
            }
            KeyEvent::LicenseDeactivated { activation_id, .. } => {
                format!("deactivated {license} on {}{in_use}", self.site(*activation_id)?)
            }
            KeyEvent::LicenseSuspended { cause, .. } => {
                format!("suspended {license}{}", cause_phrase(*cause))
            }
            KeyEvent::LicenseResumed { cause, .. } => {
                format!("lifted the suspension of {license}{}", cause_phrase(*cause))
            }
            KeyEvent::LicenseCancelled { cause, .. } => {
                format!("cancelled {license}{}", cause_phrase(*cause))
            }
            KeyEvent::LicenseReinstated { cause, .. } => {
                format!("lifted the cancellation of {license}{}", cause_phrase(*cause))
            }
            KeyEvent::LicenseRenewed { previous_expires_at, expires_at, .. } => {
                format!(
                    "renewed {license}, from {} to {}",
                    expiry(Some(*previous_expires_at)),
                    expiry(*expires_at)
                )
            }
            KeyEvent::LicenseShortened { previous_expires_at, expires_at, .. } => {
                format!(
                    "shortened {license}, from {} to {}",
                    expiry(*previous_expires_at),
                    expiry(Some(*expires_at))
                )
            }
            KeyEvent::LicensePlanChanged { product_id, .. } => {
                format!("changed a license's plan to {}", self.product(*product_id))
            }
            KeyEvent::SeatLimitChanged { seat_limit, .. } => {
                format!("set {license} to {}", seats(*seat_limit))
            }
            KeyEvent::GraceChanged { grace_days, .. } => {
                format!("set {license} to {} of grace", counted(*grace_days, "day"))
            }
            KeyEvent::TierChanged { tier, .. } => format!("set the tier of {license} to {tier}"),
            KeyEvent::FeaturesChanged { features, .. } => {
                format!("set the features of {license} to {}", listed(features, ", ", "none"))
            }
            KeyEvent::AllowedVersionsChanged { allowed_versions, .. } => {
                format!(
                    "set the versions that {license} allows to {}",
                    listed(allowed_versions, " or ", "all")
                )
            }
            KeyEvent::LicenseKeyAssigned { organization_id } => match self.organizations.get(organization_id)
            {
                Some(name) => format!("gave the key to the organization \"{name}\""),
                None => format!("gave the key to the organization {organization_id}"),
            },
            KeyEvent::CustomerAddressCorrected { customer, .. } => {
                format!("corrected the customer's address to {}", self.values.text(customer.id))
            }
            KeyEvent::CustomerNamed { name: Some(name), .. } => {
                format!("set the customer's name to {}", self.values.text(name.id))
            }
            KeyEvent::CustomerNamed { name: None, .. } => "cleared the customer's name".to_owned(),
            KeyEvent::OrderRecorded { source, order, .. } => {
                let order = self.values.parsed::<OrderValue>(order.map(|order| order.id))?;
                let order_ref =
                    order.and_then(|order| order.order_ref).map(|id| format!(", with the order {id}"));
                let article = if *source == Source::Import { "an" } else { "a" };
                format!("recorded {license} as {article} {source}{}", order_ref.unwrap_or_default())
            }
            KeyEvent::NoteAdded { note } => {
                let note = self.values.parsed::<NoteValue>(Some(note.id))?;
                format!("added the note \"{}\"", note.map_or(ERASED.to_owned(), |note| note.text))
            }
            KeyEvent::NoteRemoved { .. } => "removed a note".to_owned(),
            KeyEvent::LicenseKeyMailRequested => "had the key mailed to its customer again".to_owned(),
            KeyEvent::LicenseDownloaded { download, .. } => {
                format!(
                    "downloaded the file of {license} from {}",
                    self.values.download_address(download.id)?
                )
            }
            KeyEvent::CustomerIdentified { customer } => {
                format!("named {} as the buyer", self.values.text(customer.id))
            }
            KeyEvent::LicenseBilled { billing, .. } => {
                let (id, until) =
                    (&billing.subscription.stripe_subscription_id, format_instant(billing.paid_until));
                let renewal = if billing.subscription.auto_renew { "renews" } else { "does not renew" };
                format!("said that the subscription {id} covers {license} until {until}, and {renewal}")
            }
            KeyEvent::LicenseGranted { grant, is_new, .. } => {
                let source = grant.source.as_deref().unwrap_or("its first order");
                match grant.holds.keys().next() {
                    _ if *is_new => format!("added the purchase {source} to {license}"),
                    Some(cause) => {
                        format!("noted that {license} gets nothing from {source}{}", cause_phrase(*cause))
                    }
                    None => {
                        format!("noted that {license} gets {} from {source}", seats(grant.terms.seat_limit))
                    }
                }
            }
            KeyEvent::CustomerForgotten { .. } => {
                "erased one person's data, and left the key working".to_owned()
            }
            KeyEvent::CustomerErased { ground } => {
                let why = ground.map(|ground| format!(". Reason: {}", ground.description()));
                format!("erased the customer's email, key, sites and reasons{}", why.unwrap_or_default())
            }
        })
    }

    fn product(&self, id: ProductId) -> String {
        self.brand.products.get(&id).map_or_else(|| id.to_string(), |product| product.name.clone())
    }

    fn site(&self, activation: VaultId) -> Result<String> {
        Ok(self.values.activation(activation)?.map_or(ERASED.to_owned(), |value| value.instance_identifier))
    }
}

/// The words for why a license was suspended or cancelled. The brand's own decision needs none, since the sentence
/// names the actor.
fn cause_phrase(cause: HoldCause) -> &'static str {
    match cause {
        HoldCause::Brand => "",
        HoldCause::Erasure => " to erase its customer",
        HoldCause::NonPayment => " over an unpaid or paused subscription",
        HoldCause::Dispute => " over a chargeback",
        HoldCause::Refund => " after a full refund",
        HoldCause::SubscriptionEnded => " when its subscription ended",
    }
}

pub(super) fn format_instant(at: Timestamp) -> String {
    let at = DateTime::<Utc>::from(at.whole_seconds());
    format!("{} at {} UTC", at.date_naive(), at.time())
}

fn expiry(expires_at: Option<Timestamp>) -> String {
    expires_at.map_or("no expiry".to_owned(), |at| format!("an expiry on {}", format_instant(at)))
}

fn seats(limit: Option<u32>) -> String {
    limit.map_or("unlimited seats".to_owned(), |limit| counted(limit, "seat"))
}

fn seats_in_use(license: &LicenseAfter) -> String {
    format!(" ({} of {} in use)", license.seats_used, seats(license.seat_limit))
}

fn counted(count: u32, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn listed(items: &[String], separator: &str, when_empty: &str) -> String {
    if items.is_empty() { when_empty.to_owned() } else { items.join(separator) }
}
