//! What the zip of a WordPress plugin or theme says of itself, and whether sites can update from it.
//!
//! WordPress deletes the installed folder, unpacks the zip's in its place, and remembers what is active by path. Most
//! updaters do nothing about that, so a zip that would change the path is refused.

mod header;
mod layout;
mod readme;

use header::Header;
use layout::Entry;
use readme::Readme;

use crate::Refusal;

/// How much of a readme or a changelog is read.
const DOCUMENT_BYTES_MAX: u64 = 1 << 20;
/// In the order of preference.
const READMES: &[&str] = &["readme.txt", "readme.md"];
const CHANGELOGS: &[&str] =
    &["changelog.txt", "changelog.md", "changelog", "changes.txt", "changes.md", "changes"];

/// The contents of a zip.
pub trait Archive {
    /// The names of its files and folders, as they are stored.
    fn names(&self) -> Vec<String>;
    /// The start of the file with this index in `names`.
    fn text(&mut self, index: usize, bytes_max: u64) -> Result<String, Refusal>;
}

/// What a publisher may give, and a zip may say instead.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Details {
    pub version: Option<String>,
    pub changelog: Option<String>,
    pub description: Option<String>,
    pub requires: Option<String>,
    pub requires_php: Option<String>,
    pub tested: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Inspection {
    /// What was given, completed from the zip.
    pub details: Details,
    /// Such as `forms/forms.php` or `mytheme/style.css`. `None` if the zip is neither a plugin nor a theme.
    pub main_file: Option<String>,
}

/// Refuses a plugin or theme that sites could not update from. Any other zip passes, and adds nothing to `given`.
pub fn inspect(archive: &mut impl Archive, given: Details) -> Result<Inspection, Refusal> {
    let entries = layout::entries(&archive.names());
    let Some((main, header)) = find_main_file(archive, &entries, given.version.as_deref())? else {
        return Ok(Inspection { details: given, main_file: None });
    };
    let version = version_of(main, &header, given.version.as_deref())?;
    layout::check(&entries, main, &version).map_err(Refusal::invalid("file"))?;

    let mut document = |names: &[&str]| {
        let is_named = |entry: &Entry, name: &str| {
            !entry.is_folder && entry.folder() == main.folder() && entry.name().eq_ignore_ascii_case(name)
        };
        let entry = names.iter().find_map(|name| entries.iter().find(|entry| is_named(entry, name)));
        let text = entry.map(|entry| archive.text(entry.index, DOCUMENT_BYTES_MAX)).transpose()?;
        Ok::<_, Refusal>(Readme::new(&text.unwrap_or_default()))
    };
    let (readme, changelog_file) = (document(READMES)?, document(CHANGELOGS)?);
    let requirement = |name| header.version_number(name).or_else(|| readme.header().version_number(name));
    // A readme's section often only points to the changelog's own file.
    let changelogs = [readme.section("Changelog"), changelog_file.whole()].into_iter().flatten();
    let details = Details {
        changelog: given.changelog.or_else(|| changelogs.min_by_key(|text| !text.contains(&version))),
        description: given
            .description
            .or_else(|| readme.section("Description"))
            .or_else(|| header.field("Description").map(str::to_owned)),
        requires: given.requires.or_else(|| requirement("Requires at least")),
        requires_php: given.requires_php.or_else(|| requirement("Requires PHP")),
        tested: given.tested.or_else(|| requirement("Tested up to")),
        version: Some(version),
    };
    Ok(Inspection { details, main_file: Some(main.path.clone()) })
}

/// Refuses a zip whose main file is not that of the product's previous release.
pub fn require_same_main_file(previous: Option<&str>, new: Option<&str>) -> Result<(), Refusal> {
    let problem = match (previous, new) {
        (Some(previous), Some(new)) if previous != new => format!(
            "has {new} as its main file, but the previous release has {previous}. WordPress would switch it off \
             on updating, so keep the names of the folder and the file"
        ),
        (Some(previous), None) => format!(
            "holds no WordPress plugin or theme, but the previous release has one in {previous}. Put that file, \
             with its header, in the zip"
        ),
        _ => return Ok(()),
    };
    Err(Refusal::invalid("file")(problem))
}

/// The index of the file with this name in the one folder that holds everything, or else at the top.
pub fn top_level_file(names: &[String], name: &str) -> Option<usize> {
    let entries = layout::entries(names);
    let base = layout::base_folder(&entries);
    let is_it = |entry: &&Entry| !entry.is_folder && entry.folder() == base && entry.name() == name;
    entries.iter().find(is_it).map(|entry| entry.index)
}

fn find_main_file<'entry>(
    archive: &mut impl Archive,
    entries: &'entry [Entry],
    version: Option<&str>,
) -> Result<Option<(&'entry Entry, Header)>, Refusal> {
    let mut found = Vec::new();
    for entry in layout::possible_main_files(entries) {
        let header = Header::new(&archive.text(entry.index, header::BYTES_MAX)?);
        if header.field(if entry.is_stylesheet() { "Theme Name" } else { "Plugin Name" }).is_some() {
            found.push((entry, header));
        }
    }
    // A folder may hold further plugins, such as add-ons with versions of their own.
    Ok(found.into_iter().min_by_key(|(entry, header)| {
        let stated = header.field("Version");
        let is_conventional = entry.is_stylesheet() || entry.is_named_after_folder();
        (entry.depth(), stated.is_none(), !is_conventional, stated != version, &entry.path)
    }))
}

/// The two must be spelled alike, since even 1.2.0 is newer than 1.2 to WordPress.
fn version_of(main: &Entry, header: &Header, given: Option<&str>) -> Result<String, Refusal> {
    let path = &main.path;
    let (field, problem) = match (header.field("Version"), given) {
        // Such a zip has always been accepted, and programs that publish one must keep working.
        (None, Some(given)) => return Ok(given.to_owned()),
        (None, None) => ("version", format!("must be given, since the header of {path} has no Version")),
        (Some(stated), _) if !stated.starts_with(|c: char| c.is_ascii_digit()) => (
            "file",
            format!("has the Version {stated:?} in the header of {path}, which must begin with a digit"),
        ),
        (Some(stated), Some(given)) if stated != given => (
            "version",
            format!(
                "is {given}, but the header of {path} says {stated}. Sites go by the header, so make them equal"
            ),
        ),
        (Some(stated), _) => return Ok(stated.to_owned()),
    };
    Err(Refusal::invalid(field)(problem))
}

#[cfg(test)]
mod tests;
