//! A release as a Composer package.

use serde_json::{Map, Value, json};

use super::{Archive, Release, Version};

/// What Composer needs in order to resolve, install and load a package. The rest, such as its authors, is not kept.
const MANIFEST_FIELDS: [&str; 14] = [
    "name",
    "type",
    "description",
    "license",
    "require",
    "conflict",
    "replace",
    "provide",
    "suggest",
    "autoload",
    "bin",
    "extra",
    "include-path",
    "target-dir",
];
const MANIFEST_BYTES_MAX: usize = 64 << 10;

/// The fields of a zip's `composer.json`, as far as Composer reads them from a repository.
pub type Manifest = Map<String, Value>;

pub fn read_manifest(text: &str) -> Result<Manifest, String> {
    let mut manifest: Manifest = serde_json::from_str(text)
        .map_err(|error| format!("has a composer.json that is not a JSON object: {error}"))?;
    manifest.retain(|field, _| MANIFEST_FIELDS.contains(&field.as_str()));
    // Composer refuses other names. Such a file is only for the vendor's own tools.
    if !manifest.get("name").and_then(Value::as_str).is_some_and(is_package_name) {
        manifest.remove("name");
    }
    if Value::from(manifest.clone()).to_string().len() > MANIFEST_BYTES_MAX {
        return Err(format!("has a composer.json of more than {MANIFEST_BYTES_MAX} bytes"));
    }
    Ok(manifest)
}

fn is_package_name(name: &str) -> bool {
    let is_word = |word: &str| {
        let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
        word.starts_with(is_plain)
            && word.ends_with(is_plain)
            && word.chars().all(|c| is_plain(c) || "_.-".contains(c))
    };
    name.len() <= crate::text::NAME_CHARS_MAX
        && name.split_once('/').is_some_and(|(vendor, package)| is_word(vendor) && is_word(package))
}

/// The release's entry in a repository, except for its name and its link. `None` if it is no package.
pub fn package_version(release: &Release, mut manifest: Manifest) -> Option<Manifest> {
    manifest.insert("version".to_owned(), Version::of(&release.version).for_composer()?.into());
    let mut add = |section: &str, field: &str, value: String| {
        if let Value::Object(section) = manifest.entry(section).or_insert(json!({})) {
            section.entry(field).or_insert(value.into());
        }
    };
    if let Some(php) =
        release.compatibility.requires_php.as_deref().and_then(|php| Version::of(php).for_composer())
    {
        add("require", "php", format!(">={php}"));
    }
    let Archive { main_file, .. } = release.archive()?;
    if let Some((folder, file)) = main_file.as_deref().and_then(|path| path.split_once('/')) {
        // Otherwise composer/installers names the folder after the package, and WordPress sees another plugin.
        add("extra", "installer-name", folder.to_owned());
        if !manifest.get("type").and_then(Value::as_str).is_some_and(|own| own.starts_with("wordpress-")) {
            let kind = if file == "style.css" { "wordpress-theme" } else { "wordpress-plugin" };
            manifest.insert("type".to_owned(), kind.into());
        }
    }
    Some(manifest)
}
