use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ledger_domain::brand::{ApiKey, Brand, BrandCommand, Scope};
use ledger_domain::{ApiKeyId, Refusal, Timestamp, VaultId, text};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::brand_stream;
use crate::brands::api_key_hash;
use crate::vault::Kind;
use crate::write::Unit;
use crate::{Ledger, Manager, Page, PageRequest, Reader, Result};

/// Lets people and secret scanners recognise a key.
const PREFIX: &str = "llk_";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ScopeName {
    Brand,
    Auditor,
    Product,
}

pub struct NewApiKey {
    pub scope: ScopeName,
    pub product_slug: Option<String>,
    pub name: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ApiKeyView {
    pub id: ApiKeyId,
    pub scope: Scope,
    pub product_slug: Option<String>,
    pub name: Option<String>,
    pub created_at: Timestamp,
    pub revoked_at: Option<Timestamp>,
}

/// The only time that the key itself is known.
#[derive(Serialize, Deserialize)]
pub struct IssuedApiKey {
    pub api_key: String,
    pub view: ApiKeyView,
}

impl ApiKeyView {
    fn of(brand: &Brand, api_key: &ApiKey, name: Option<String>) -> Self {
        let ApiKey { id, scope, created_at, revoked_at, .. } = *api_key;
        let product = scope.implied_product().and_then(|id| brand.products.get(&id));
        Self {
            id,
            scope,
            product_slug: product.map(|product| product.slug.clone()),
            name,
            created_at,
            revoked_at,
        }
    }
}

impl Ledger {
    pub async fn issue_api_key(&self, manager: &Manager, new: NewApiKey) -> Result<IssuedApiKey> {
        let author = manager.author();
        let decide = move |unit: &mut Unit<'_>| {
            let misplaced = |problem: &str| Refusal::invalid("product_slug")(problem.to_owned());
            let scope = match (new.scope, &new.product_slug) {
                (ScopeName::Brand, None) => Scope::Brand,
                (ScopeName::Auditor, None) => Scope::Auditor,
                (ScopeName::Product, Some(slug)) => Scope::Product(unit.brand()?.product(slug)?.id),
                (ScopeName::Product, None) => {
                    return Err(misplaced("is required for the scope product").into());
                }
                (_, Some(_)) => return Err(misplaced("goes with the scope product only").into()),
            };
            issue_api_key(unit, scope, new.name.clone())
        };
        self.once(&author, self.write(author, brand_stream(author.brand), decide)).await
    }

    pub async fn revoke_api_key(&self, manager: &Manager, api_key_id: ApiKeyId) -> Result<ApiKeyView> {
        let author = manager.author();
        let decide = move |unit: &mut Unit<'_>| {
            unit.execute::<Brand>(author.brand, BrandCommand::RevokeApiKey { api_key_id })?;
            let (api_key, view) = decided(unit, api_key_id, None)?;
            Ok((view, api_key.name))
        };
        let (view, name): (ApiKeyView, Option<VaultId>) =
            self.once(&author, self.write(author, brand_stream(author.brand), decide)).await?;
        Ok(ApiKeyView { name: self.vault_values(name).await?.into_values().next(), ..view })
    }

    pub async fn api_key(&self, reader: &Reader, id: ApiKeyId) -> Result<ApiKeyView> {
        let api_key = reader.brand.api_keys.get(&id).ok_or(Refusal::ApiKeyNotFound)?;
        Ok(ApiKeyView::of(
            &reader.brand,
            api_key,
            self.vault_values(api_key.name).await?.into_values().next(),
        ))
    }

    /// Revoked keys too, since the log names them as actors.
    pub async fn api_keys(&self, reader: &Reader, page: PageRequest) -> Result<Page<ApiKeyView>> {
        let page = page.cut(reader.brand.api_keys.values(), |api_key| api_key.id.0);
        let mut names =
            self.vault_values(Vec::from_iter(page.items.iter().filter_map(|key| key.name))).await?;
        page.try_map(|key| Ok(ApiKeyView::of(&reader.brand, key, key.name.and_then(|id| names.remove(&id)))))
    }
}

pub(super) fn issue_api_key(unit: &mut Unit<'_>, scope: Scope, name: Option<String>) -> Result<IssuedApiKey> {
    name.as_deref().map_or(Ok(()), text::check_name).map_err(Refusal::invalid("name"))?;
    let (brand, api_key_id) = (unit.brand()?.id, ApiKeyId(Uuid::now_v7()));
    let api_key = format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>()));
    let hash = api_key_hash(api_key.as_bytes());
    let sealed_name = name.clone().map(|name| unit.seal(brand, Kind::Name, name)).transpose()?;
    unit.execute::<Brand>(brand, BrandCommand::IssueApiKey { api_key_id, hash, scope, name: sealed_name })?;
    Ok(IssuedApiKey { api_key, view: decided(unit, api_key_id, name)?.1 })
}

fn decided(unit: &mut Unit<'_>, id: ApiKeyId, name: Option<String>) -> Result<(ApiKey, ApiKeyView)> {
    let brand = unit.brand()?;
    let api_key = brand.api_keys.get(&id).ok_or(Refusal::ApiKeyNotFound)?;
    Ok((api_key.clone(), ApiKeyView::of(brand, api_key, name)))
}
