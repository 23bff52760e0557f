use super::{Brand, BrandEvent, Product, ProductChange, Scope};
use crate::{ApiKeyId, BrandId, Digest, KeyFormat, ProductId, Refusal, Sealed, Timestamp, text};

pub enum BrandCommand {
    Create { brand_id: BrandId, slug: String, name: String, key_format: KeyFormat },
    AddProduct { product_id: ProductId, slug: String, settings: ProductChange },
    ChangeProduct { slug: String, change: ProductChange },
    IssueApiKey { api_key_id: ApiKeyId, hash: Digest, scope: Scope, name: Option<Sealed> },
    RevokeApiKey { api_key_id: ApiKeyId },
    SetCustomerMail { is_on: bool },
    RecordRestore { abandoned_size: u64, abandoned_root: Digest },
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
            let Product { slug, name, terms, duration_days, requires, plan, .. } =
                settings.apply_to(&Product::with_defaults(product_id, slug, at))?;
            if brand.product(&slug).is_ok() {
                return Err(Refusal::ProductAlreadyExists { slug });
            }
            Ok(vec![BrandEvent::ProductAdded {
                product_id,
                slug,
                name,
                terms,
                duration_days,
                requires,
                plan,
            }])
        }
        BrandCommand::ChangeProduct { slug, change } => {
            let product = brand.product(&slug)?;
            Ok(product_differences(product, change.apply_to(product)?))
        }
        BrandCommand::IssueApiKey { api_key_id, hash, scope, name } => {
            if let Scope::Product(product_id) = scope {
                brand.product_by_id(product_id)?;
            }
            Ok(vec![BrandEvent::ApiKeyIssued { api_key_id, hash, scope, name }])
        }
        BrandCommand::SetCustomerMail { is_on } => {
            let event =
                if is_on { BrandEvent::CustomerMailTurnedOn } else { BrandEvent::CustomerMailTurnedOff };
            Ok(Vec::from_iter((is_on != brand.mails_customers_since.is_some()).then_some(event)))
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

fn product_differences(old: &Product, new: Product) -> Vec<BrandEvent> {
    let Product { id: product_id, name, terms, duration_days, requires, plan, .. } = new;
    let terms_differ = terms != old.terms || duration_days != old.duration_days;
    [
        (name != old.name).then_some(BrandEvent::ProductRenamed { product_id, name }),
        terms_differ.then_some(BrandEvent::ProductTermsChanged { product_id, terms, duration_days }),
        (requires != old.requires).then_some(BrandEvent::ProductRequirementsChanged { product_id, requires }),
        (plan != old.plan).then_some(BrandEvent::ProductPlanChanged { product_id, plan }),
    ]
    .into_iter()
    .flatten()
    .collect()
}
