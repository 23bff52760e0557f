//! What the settings have in common that are read for each brand, from variables with the suffix `__<BRAND>`.

/// It never quotes the value, which may be a secret.
#[derive(Debug, thiserror::Error)]
#[error("{variable} {problem}")]
pub struct BadSetting {
    pub variable: String,
    pub problem: &'static str,
}

pub(crate) fn to_variable_name(slug: &str) -> String {
    slug.to_ascii_uppercase().replace('-', "_")
}
