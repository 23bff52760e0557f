//! The log's actors in words.

use std::collections::HashMap;

use ledger_domain::brand::Brand;
use ledger_domain::{Actor, KeyId, VaultId};
use ledger_store::{Result, Vault};

use super::History;
use super::vault_values::VaultValues;
use crate::identity::Reader;

/// Whom a history is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Audience {
    /// What has no name is given by its id.
    Api,
    Console,
    /// The person whose data it is, who is not told the names of others.
    Customer,
}

/// The vault record that names an actor.
pub(super) fn record_of(brand: &Brand, actor: &str) -> Option<VaultId> {
    match Actor::parse(actor, KeyId::default())? {
        Actor::Member(record) | Actor::Staff(record) => Some(record),
        Actor::ApiKey(id) => brand.api_keys.get(&id)?.name,
        Actor::Operator | Actor::KeyHolder(_) | Actor::Customer(_) | Actor::Stripe | Actor::Server => None,
    }
}

/// `values` must have the actor's [record](record_of).
pub(super) fn name_of(brand: &Brand, values: &VaultValues, actor: &str, audience: Audience) -> String {
    match Actor::parse(actor, KeyId::default()) {
        Some(Actor::Operator | Actor::ApiKey(_) | Actor::Staff(_)) if audience == Audience::Customer => {
            brand.name.clone()
        }
        Some(Actor::Operator) => "the operator".to_owned(),
        Some(Actor::Server) => "the server".to_owned(),
        Some(Actor::KeyHolder(_)) => "the key's holder".to_owned(),
        Some(Actor::ApiKey(id)) => match brand.api_keys.get(&id).map(|api_key| (api_key.name, api_key)) {
            Some((Some(name), _)) => format!("the API key \"{}\"", values.text(name)),
            Some((None, api_key)) if audience == Audience::Console => {
                format!(
                    "an unnamed API key (scope {}, created {})",
                    api_key.scope.name(),
                    api_key.created_at.date()
                )
            }
            _ => format!("the API key {id}"),
        },
        Some(Actor::Staff(id)) => format!("the staff member {}", values.address(id)),
        Some(Actor::Member(id)) => format!("the member {}", values.address(id)),
        Some(Actor::Stripe) => format!("Stripe ({})", actor.trim_start_matches("stripe:")),
        Some(Actor::Customer(_)) => "the customer".to_owned(),
        None => actor.to_owned(),
    }
}

/// Each actor's name, by its stored form.
pub(crate) async fn actor_names(
    vault: &Vault,
    brand: &Brand,
    actors: Vec<String>,
) -> Result<HashMap<String, String>> {
    let values =
        VaultValues::read(vault, actors.iter().filter_map(|actor| record_of(brand, actor)).collect()).await?;
    Ok(actors
        .into_iter()
        .map(|actor| (actor.clone(), name_of(brand, &values, &actor, Audience::Console)))
        .collect())
}

impl History {
    /// See [`actor_names`].
    pub async fn actor_names(&self, reader: &Reader, actors: Vec<String>) -> Result<HashMap<String, String>> {
        actor_names(&self.vault, &reader.brand, actors).await
    }
}
