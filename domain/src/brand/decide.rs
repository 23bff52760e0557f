//! The commands on a brand, and the rules that decide them.

use super::{
    BillingSettingsChange, Brand, BrandEvent, BundleChange, NewBundle, Plan, Price, Product, ProductChange,
    ReleaseUpload, Scope, StaffCommand, WEBHOOKS_MAX, bundle, publishing, staff,
};
use crate::release::AudienceChange;
use crate::{
    ApiKeyId, BrandId, BundleId, Digest, KeyFormat, Period, ProductId, Refusal, Timestamp, VaultRef,
    WebhookId, text,
};

#[derive(Clone)]
pub enum BrandCommand {
    Create {
        brand_id: BrandId,
        slug: String,
        name: String,
        key_format: KeyFormat,
    },
    AddProduct {
        product_id: ProductId,
        slug: String,
        settings: ProductChange,
    },
    ChangeProduct {
        slug: String,
        change: ProductChange,
    },
    AddBundle {
        bundle_id: BundleId,
        bundle: NewBundle,
    },
    ChangeBundle {
        slug: String,
        change: BundleChange,
    },
    RemoveBundle {
        slug: String,
    },
    PublishRelease(Box<ReleaseUpload>),
    ChangeReleaseAudience {
        product_id: ProductId,
        version: String,
        change: AudienceChange,
    },
    WithdrawRelease {
        product_id: ProductId,
        version: String,
    },
    AddWebhook {
        webhook_id: WebhookId,
        endpoint: VaultRef,
        types: Vec<String>,
    },
    RemoveWebhook {
        webhook_id: WebhookId,
    },
    IssueApiKey {
        api_key_id: ApiKeyId,
        hash: Digest,
        scope: Scope,
        name: Option<VaultRef>,
        expires_at: Option<Timestamp>,
    },
    Staff(StaffCommand),
    RevokeApiKey {
        api_key_id: ApiKeyId,
    },
    SetCustomerMail {
        is_on: bool,
    },
    ChangeBillingSettings(BillingSettingsChange),
    RecordRestore {
        abandoned_size: u64,
        abandoned_root: Digest,
    },
    RecordNewCheckpointKey,
}

pub fn decide(brand: &Brand, command: BrandCommand, at: Timestamp) -> Result<Vec<BrandEvent>, Refusal> {
    match command {
        BrandCommand::Create { slug, .. } if brand.exists() => Err(Refusal::BrandAlreadyExists { slug }),
        BrandCommand::Create { brand_id, slug, name, key_format } => {
            text::check_slug(&slug).map_err(Refusal::invalid("slug"))?;
            text::check_name(&name).map_err(Refusal::invalid("name"))?;
            Ok(vec![BrandEvent::BrandCreated { brand_id, slug, name, key_format }])
        }
        _ if !brand.exists() => Err(Refusal::BrandNotFound { brand: brand.id.to_string() }),
        BrandCommand::AddProduct { product_id, slug, settings } => {
            text::check_slug(&slug).map_err(Refusal::invalid("slug"))?;
            let blank = Product::with_defaults(product_id, slug, at);
            let product = settings.apply_to(&blank, brand)?;
            brand.require_unique_edd_id(&product)?;
            if brand.product(&product.slug).is_ok() {
                return Err(Refusal::ProductAlreadyExists { slug: product.slug });
            }
            brand.require_own_prices(product_id.0, &product.prices, &[])?;
            Ok(product_added(blank, product))
        }
        BrandCommand::AddBundle { bundle_id, bundle } => bundle::add(brand, bundle_id, bundle),
        BrandCommand::ChangeBundle { slug, change } => bundle::change(brand, brand.bundle(&slug)?, change),
        BrandCommand::RemoveBundle { slug } => {
            Ok(vec![BrandEvent::BundleRemoved { bundle_id: brand.bundle(&slug)?.id }])
        }
        BrandCommand::AddWebhook { .. } if brand.webhooks.size() >= WEBHOOKS_MAX => {
            Err(Refusal::invalid("url")(format!(
                "would be one more than the {WEBHOOKS_MAX} webhooks that a brand may have"
            )))
        }
        BrandCommand::AddWebhook { webhook_id, endpoint, types } => {
            Ok(vec![BrandEvent::WebhookAdded { webhook_id, endpoint, types }])
        }
        BrandCommand::RemoveWebhook { webhook_id } => {
            let endpoint = brand.webhooks.get(&webhook_id).ok_or(Refusal::WebhookNotFound)?.endpoint;
            Ok(vec![BrandEvent::WebhookRemoved { webhook_id, endpoint }])
        }
        BrandCommand::ChangeProduct { slug, change } => {
            let product = brand.product(&slug)?;
            let changed = change.apply_to(product, brand)?;
            brand.require_unique_edd_id(&changed)?;
            brand.require_own_prices(product.id.0, &changed.prices, &product.prices)?;
            Ok(product_differences(product, changed))
        }
        BrandCommand::PublishRelease(upload) => Ok(vec![publishing::publish(brand, *upload)?]),
        BrandCommand::ChangeReleaseAudience { product_id, version, change } => {
            publishing::change_audience(brand.release(product_id, &version)?, change).map(Vec::from_iter)
        }
        BrandCommand::WithdrawRelease { product_id, version } => {
            let release = brand.release(product_id, &version)?;
            Ok(vec![BrandEvent::ReleaseWithdrawn { release_id: release.id, notes: release.notes.id }])
        }
        BrandCommand::Staff(command) => staff::decide(brand, command).map(Vec::from_iter),
        BrandCommand::IssueApiKey { expires_at: Some(expiry), .. } if expiry <= at => {
            Err(Refusal::invalid("expires_at")("must be in the future".to_owned()))
        }
        BrandCommand::IssueApiKey { api_key_id, hash, scope, name, expires_at } => {
            if let Scope::Product(product_id) = scope {
                brand.product_by_id(product_id)?;
            }
            Ok(vec![BrandEvent::ApiKeyIssued { api_key_id, hash, scope, name, expires_at }])
        }
        BrandCommand::SetCustomerMail { is_on } => {
            let event =
                if is_on { BrandEvent::CustomerMailTurnedOn } else { BrandEvent::CustomerMailTurnedOff };
            Ok(Vec::from_iter((is_on != brand.mails_customers_since.is_some()).then_some(event)))
        }
        BrandCommand::ChangeBillingSettings(change) => {
            let settings = change.apply_to(brand.billing);
            Ok(Vec::from_iter(
                (settings != brand.billing).then_some(BrandEvent::BillingSettingsChanged(settings)),
            ))
        }
        BrandCommand::RecordRestore { abandoned_size, abandoned_root } => {
            Ok(vec![BrandEvent::LogRestored { abandoned_size, abandoned_root }])
        }
        BrandCommand::RecordNewCheckpointKey => Ok(vec![BrandEvent::CheckpointKeyReplaced]),
        BrandCommand::RevokeApiKey { api_key_id } => {
            let api_key = brand.api_keys.get(&api_key_id).ok_or(Refusal::ApiKeyNotFound)?;
            Ok(Vec::from_iter(
                api_key.revoked_at.is_none().then_some(BrandEvent::ApiKeyRevoked { api_key_id }),
            ))
        }
    }
}

/// `ProductAdded`, and a change for each setting that it has no field for.
fn product_added(blank: Product, product: Product) -> Vec<BrandEvent> {
    let Product { id: product_id, slug, name, terms, duration, requires, prices, .. } = product.clone();
    let ([duration_days, ..], plan) = (Period::to_fields(duration), Plan::of(&prices));
    let as_added = Product {
        name: name.clone(),
        terms: terms.clone(),
        duration: duration_days.map(Period::Days),
        requires,
        prices: Vec::from_iter(plan.clone().map(Price::from)),
        ..blank
    };
    let added = BrandEvent::ProductAdded { product_id, slug, name, terms, duration_days, requires, plan };
    [added].into_iter().chain(product_differences(&as_added, product)).collect()
}

fn product_differences(old: &Product, new: Product) -> Vec<BrandEvent> {
    let Product {
        id: product_id,
        name,
        edition_of,
        terms,
        duration,
        updates_days,
        trial_days,
        requires,
        external_ids,
        policies,
        offline,
        offline_activation_days,
        prices,
        seats_per_unit,
        is_archived,
        slug: _,
        leased_since: _,
        created_at: _,
    } = new;
    // Where the older event can say what changed, it is the one that is written, since webhooks listen for it.
    let [duration_days, ..] = Period::to_fields(duration);
    let terms_differ = terms != old.terms || duration_days != Period::to_fields(old.duration)[0];
    let calendar_differs =
        duration != old.duration && duration.iter().chain(&old.duration).any(|one| one.is_calendar());
    let pricing = match Plan::of(&prices) {
        _ if (&prices, seats_per_unit) == (&old.prices, old.seats_per_unit) => None,
        plan if (plan.is_some() || prices.is_empty()) && seats_per_unit == old.seats_per_unit => {
            Some(BrandEvent::ProductPlanChanged { product_id, plan })
        }
        _ => Some(BrandEvent::ProductPricesChanged { product_id, prices, seats_per_unit }),
    };
    [
        (name != old.name).then_some(BrandEvent::ProductRenamed { product_id, name }),
        (edition_of != old.edition_of)
            .then_some(BrandEvent::ProductEditionChanged { product_id, edition_of }),
        terms_differ.then_some(BrandEvent::ProductTermsChanged { product_id, terms, duration_days }),
        calendar_differs.then_some(BrandEvent::ProductDurationChanged { product_id, duration }),
        (updates_days != old.updates_days)
            .then_some(BrandEvent::ProductUpdatesChanged { product_id, updates_days }),
        (trial_days != old.trial_days).then_some(BrandEvent::ProductTrialChanged { product_id, trial_days }),
        (requires != old.requires).then_some(BrandEvent::ProductRequirementsChanged { product_id, requires }),
        (policies != old.policies).then_some(BrandEvent::ProductPoliciesChanged { product_id, policies }),
        (offline != old.offline).then_some(BrandEvent::ProductOfflineChanged { product_id, offline }),
        (offline_activation_days != old.offline_activation_days)
            .then_some(BrandEvent::ProductOfflineActivationChanged { product_id, offline_activation_days }),
        (external_ids != old.external_ids)
            .then_some(BrandEvent::ProductExternalIdsChanged { product_id, external_ids }),
        pricing,
        (is_archived && !old.is_archived).then_some(BrandEvent::ProductArchived { product_id }),
        (!is_archived && old.is_archived).then_some(BrandEvent::ProductUnarchived { product_id }),
    ]
    .into_iter()
    .flatten()
    .collect()
}
