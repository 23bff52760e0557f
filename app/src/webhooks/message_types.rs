//! What webhooks call each event. Every event is sent, with the payload that the log has: before you add one here,
//! check that it may leave the server.

use ledger_domain::EventType;
use ledger_domain::brand::BrandEventType;
use ledger_domain::bulk::BulkEventType;
use ledger_domain::key_batch::BatchEventType;
use ledger_domain::license_key::KeyEventType;
use ledger_domain::organization::OrganizationEventType;
use ledger_domain::purchase::PurchaseEventType;
use ledger_domain::search::SearchEventType;

/// These names are public, and never change.
#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
pub(super) fn message_type(event_type: EventType) -> &'static str {
    match event_type {
        EventType::Brand(event) => match event {
            BrandEventType::BrandCreated => "brand.created",
            BrandEventType::ProductAdded => "product.added",
            BrandEventType::ProductRenamed => "product.renamed",
            BrandEventType::ProductTermsChanged => "product.terms_changed",
            BrandEventType::ProductRequirementsChanged => "product.requirements_changed",
            BrandEventType::ProductPlanChanged => "product.plan_changed",
            BrandEventType::ProductPoliciesChanged => "product.policies_changed",
            BrandEventType::ProductExternalIdsChanged => "product.external_ids_changed",
            BrandEventType::ProductEditionChanged => "product.edition_changed",
            BrandEventType::ProductDurationChanged => "product.duration_changed",
            BrandEventType::ProductUpdatesChanged => "product.updates_changed",
            BrandEventType::ProductTrialChanged => "product.trial_changed",
            BrandEventType::ProductOfflineChanged => "product.offline_changed",
            BrandEventType::ProductOfflineActivationChanged => "product.offline_activation_changed",
            BrandEventType::ProductPricesChanged => "product.prices_changed",
            BrandEventType::ProductArchived => "product.archived",
            BrandEventType::ProductUnarchived => "product.unarchived",
            BrandEventType::ReleasePublished => "release.published",
            BrandEventType::ReleaseFileAdded => "release.file_added",
            BrandEventType::ReleaseAudienceChanged => "release.audience_changed",
            BrandEventType::ReleaseWithdrawn => "release.withdrawn",
            BrandEventType::BundleAdded => "bundle.added",
            BrandEventType::BundlePricesChanged => "bundle.prices_changed",
            BrandEventType::BundleChanged => "bundle.changed",
            BrandEventType::BundleRemoved => "bundle.removed",
            BrandEventType::WebhookAdded => "webhook.added",
            BrandEventType::WebhookRemoved => "webhook.removed",
            BrandEventType::ApiKeyIssued => "api.key_issued",
            BrandEventType::ApiKeyRevoked => "api.key_revoked",
            BrandEventType::StaffAdded => "staff.added",
            BrandEventType::StaffRoleChanged => "staff.role_changed",
            BrandEventType::StaffRemoved => "staff.removed",
            BrandEventType::StaffErased => "staff.erased",
            BrandEventType::CustomerMailTurnedOn => "customer.mail_turned_on",
            BrandEventType::CustomerMailTurnedOff => "customer.mail_turned_off",
            BrandEventType::BillingSettingsChanged => "billing.settings_changed",
            BrandEventType::LogRestored => "log.restored",
            BrandEventType::CheckpointKeyReplaced => "checkpoint.key_replaced",
        },
        EventType::Key(event) => match event {
            KeyEventType::LicenseKeyIssued => "license.key_issued",
            KeyEventType::AnonymousKeyIssued => "anonymous.key_issued",
            KeyEventType::LicenseGranted => "license.granted",
            KeyEventType::CodeIssued => "code.issued",
            KeyEventType::CodeRedeemed => "code.redeemed",
            KeyEventType::TrialStarted => "trial.started",
            KeyEventType::TrialConverted => "trial.converted",
            KeyEventType::LicenseUpdatesChanged => "license.updates_changed",
            KeyEventType::LicenseProvisioned => "license.provisioned",
            KeyEventType::LicenseActivated => "license.activated",
            KeyEventType::DeviceRecognized => "device.recognized",
            KeyEventType::SeatLapsed => "seat.lapsed",
            KeyEventType::SeatTakenOffline => "seat.taken_offline",
            KeyEventType::SeatReturned => "seat.returned",
            KeyEventType::SeatReclaimed => "seat.reclaimed",
            KeyEventType::DeactivationConfirmed => "deactivation.confirmed",
            KeyEventType::LicenseKeyRotated => "license.key_rotated",
            KeyEventType::LicenseKeyTransferred => "license.key_transferred",
            KeyEventType::BundleProvisioned => "bundle.provisioned",
            KeyEventType::LicenseDeactivated => "license.deactivated",
            KeyEventType::LicenseSuspended => "license.suspended",
            KeyEventType::LicenseResumed => "license.resumed",
            KeyEventType::LicenseCancelled => "license.cancelled",
            KeyEventType::LicenseReinstated => "license.reinstated",
            KeyEventType::LicenseRenewed => "license.renewed",
            KeyEventType::LicenseShortened => "license.shortened",
            KeyEventType::LicensePlanChanged => "license.plan_changed",
            KeyEventType::SeatLimitChanged => "seat.limit_changed",
            KeyEventType::GraceChanged => "grace.changed",
            KeyEventType::TierChanged => "tier.changed",
            KeyEventType::FeaturesChanged => "features.changed",
            KeyEventType::AllowedVersionsChanged => "allowed.versions_changed",
            KeyEventType::LicenseKeyAssigned => "license.key_assigned",
            KeyEventType::CustomerIdentified => "customer.identified",
            KeyEventType::CustomerAddressCorrected => "customer.address_corrected",
            KeyEventType::CustomerNamed => "customer.named",
            KeyEventType::OrderRecorded => "order.recorded",
            KeyEventType::NoteAdded => "note.added",
            KeyEventType::NoteRemoved => "note.removed",
            KeyEventType::LicenseKeyMailRequested => "license.key_mail_requested",
            KeyEventType::LicenseBilled => "license.billed",
            KeyEventType::LicenseDownloaded => "license.downloaded",
            KeyEventType::CustomerForgotten => "customer.forgotten",
            KeyEventType::CustomerErased => "customer.erased",
        },
        EventType::Batch(event) => match event {
            BatchEventType::BatchCreated => "batch.created",
            BatchEventType::BatchKeysIssued => "batch.keys_issued",
            BatchEventType::BatchKeyRedeemed => "batch.key_redeemed",
            BatchEventType::BatchWithdrawn => "batch.withdrawn",
        },
        EventType::Bulk(event) => match event {
            BulkEventType::BulkJobStarted => "bulk.job_started",
            BulkEventType::BulkJobAdvanced => "bulk.job_advanced",
            BulkEventType::BulkJobStopped => "bulk.job_stopped",
        },
        EventType::Organization(event) => match event {
            OrganizationEventType::OrganizationCreated => "organization.created",
            OrganizationEventType::MemberAdded => "member.added",
            OrganizationEventType::MemberRoleChanged => "member.role_changed",
            OrganizationEventType::InvitationAccepted => "invitation.accepted",
            OrganizationEventType::MemberRemoved => "member.removed",
            OrganizationEventType::MemberAddressCorrected => "member.address_corrected",
            OrganizationEventType::MemberErased => "member.erased",
            OrganizationEventType::OrganizationNameErased => "organization.name_erased",
        },
        EventType::Purchase(event) => match event {
            PurchaseEventType::PurchaseOpened => "purchase.opened",
            PurchaseEventType::StripeFactNoted => "stripe.fact_noted",
            PurchaseEventType::BuyerIdentified => "buyer.identified",
            PurchaseEventType::StripeCustomerIdentified => "stripe.customer_identified",
            PurchaseEventType::PurchaseFulfilled => "purchase.fulfilled",
            PurchaseEventType::TrialKeyNamed => "trial.key_named",
            PurchaseEventType::PurchaseReviewed => "purchase.reviewed",
            PurchaseEventType::WithheldItemsGranted => "withheld.items_granted",
            PurchaseEventType::PurchaseAlertRaised => "purchase.alert_raised",
            PurchaseEventType::PurchaseAlertCleared => "purchase.alert_cleared",
            PurchaseEventType::PurchaseAlertsDismissed => "purchase.alerts_dismissed",
            PurchaseEventType::PurchaseExtended => "purchase.extended",
            PurchaseEventType::BuyerForgotten => "buyer.forgotten",
            PurchaseEventType::BuyerErased => "buyer.erased",
        },
        EventType::Search(event) => match event {
            SearchEventType::CustomerSearched => "customer.searched",
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_type_is_its_events_name_in_lower_case_with_a_dot_after_the_first_word() {
        for event_type in EventType::all() {
            let (first, rest) = message_type(event_type).split_once('.').unwrap();
            let capitalized = |word: &str| word[..1].to_uppercase() + &word[1..];
            let name: String = [first].into_iter().chain(rest.split('_')).map(capitalized).collect();
            assert_eq!(name, event_type.name());
        }
    }
}
