//! Where WordPress puts the files of a zip.

/// How many files are searched for a header.
const SEARCHED_FILES_MAX: usize = 1_000;
/// Files that may lie beside a plugin's folder without making the zip something else.
const DOCUMENT_ENDINGS: &[&str] = &[".txt", ".md", ".pdf", ".html", ".url", "license", "readme"];

/// A file or folder that WordPress unpacks.
pub(super) struct Entry {
    /// Its place in the zip.
    pub index: usize,
    /// With single slashes between its parts.
    pub path: String,
    pub is_folder: bool,
    has_backslash: bool,
}

impl Entry {
    /// Empty at the top of the zip.
    pub fn folder(&self) -> &str {
        parent(&self.path)
    }

    pub fn name(&self) -> &str {
        last_part(&self.path)
    }

    pub fn depth(&self) -> usize {
        self.path.matches('/').count()
    }

    pub fn is_stylesheet(&self) -> bool {
        self.name() == "style.css"
    }

    pub fn is_named_after_folder(&self) -> bool {
        self.name().strip_suffix(".php") == Some(last_part(self.folder()))
    }

    fn is_visible_file(&self) -> bool {
        !self.is_folder && !self.path.split('/').any(|part| part.starts_with('.'))
    }
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

fn last_part(path: &str) -> &str {
    path.rsplit_once('/').map_or(path, |(_, last)| last)
}

fn is_within(path: &str, folder: &str) -> bool {
    folder.is_empty()
        || path.strip_prefix(folder).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Leaves out what WordPress skips: the folder that macOS adds, and paths that lead outside.
pub(super) fn entries(names: &[String]) -> Vec<Entry> {
    let entry = |(index, name): (usize, &String)| {
        let slashed = name.replace('\\', "/");
        let path = Vec::from_iter(slashed.split('/').filter(|part| !matches!(*part, "" | "."))).join("/");
        let is_skipped = path.is_empty() || name.starts_with("__MACOSX/") || slashed.contains("../");
        let (is_folder, has_backslash) = (slashed.ends_with('/'), name.contains('\\'));
        (!is_skipped).then_some(Entry { index, path, is_folder, has_backslash })
    };
    names.iter().enumerate().filter_map(entry).collect()
}

/// The deepest folder that holds all the visible files.
pub(super) fn base_folder(entries: &[Entry]) -> &str {
    let folders = entries.iter().filter(|entry| entry.is_visible_file()).map(Entry::folder);
    let base = folders.reduce(|mut base, folder| {
        while !is_within(folder, base) {
            base = parent(base);
        }
        base
    });
    base.unwrap_or_default()
}

/// The files whose header would make the zip a plugin or theme, even a badly packed one. A header elsewhere belongs to
/// something that an application or a library carries along, such as an example.
pub(super) fn possible_main_files(entries: &[Entry]) -> Vec<&Entry> {
    let base = base_folder(entries);
    let files = || entries.iter().filter(|entry| entry.is_visible_file());
    let is_document = |entry: &Entry| {
        let name = entry.name().to_ascii_lowercase();
        DOCUMENT_ENDINGS.iter().any(|ending| name.ends_with(ending))
    };
    let base_only_wraps = files().filter(|entry| entry.folder() == base).all(is_document);
    let may_be_main = |entry: &&Entry| {
        let is_conventional = entry.is_stylesheet() || entry.is_named_after_folder();
        (entry.is_stylesheet() || entry.name().ends_with(".php"))
            && (entry.folder() == base
                || base_only_wraps && parent(entry.folder()) == base
                || is_conventional && entry.depth() == 1)
    };
    let mut possible = Vec::from_iter(files().filter(may_be_main));
    possible.sort_by_key(|entry| (entry.depth(), !entry.is_stylesheet() && !entry.is_named_after_folder()));
    possible.truncate(SEARCHED_FILES_MAX);
    possible
}

/// WordPress keeps a plugin's path only if the zip holds one folder, which has the same name in every release and has
/// the main file directly in it.
pub(super) fn check(entries: &[Entry], main: &Entry, version: &str) -> Result<(), String> {
    let (folder, name) = (main.folder(), main.name());
    let problem = if let Some(entry) = entries.iter().find(|entry| entry.has_backslash) {
        let stored = entry.path.replace('/', "\\");
        format!(
            "has backslashes in paths such as {stored}, which Linux does not read as folders. Use another zip program"
        )
    } else if folder.is_empty() {
        format!(
            "has {name} at its top, so WordPress would install it in a new folder and switch it off. Zip the folder itself"
        )
    } else if main.depth() > 1 {
        format!(
            "has {} too deep for WordPress to find. Zip the folder {} itself",
            main.path,
            last_part(folder)
        )
    } else if let Some(stray) = entries.iter().find(|entry| !is_within(&entry.path, folder)) {
        format!(
            "has {} beside the folder {folder}, so WordPress would not find {name}. Zip that folder alone",
            stray.path
        )
    } else if names_version(folder, version) {
        format!(
            "has the version in the name of its folder {folder}, so WordPress would install it under that name and \
             switch it off. Give the folder the same name in every release"
        )
    } else {
        return Ok(());
    };
    Err(problem)
}

/// Whether `folder` is like `forms-1.1`, `forms_v1_1` or `forms-1.1.0` for the version 1.1. One number is not enough,
/// since `contact-form-7` may have a version 7.0.
fn names_version(folder: &str, version: &str) -> bool {
    fn numbers(text: &str) -> Vec<&str> {
        text.split(|c: char| !c.is_ascii_digit()).filter(|number| !number.is_empty()).collect()
    }
    let mut wanted =
        numbers(version.split(|c: char| !c.is_ascii_digit() && c != '.').next().unwrap_or_default());
    while wanted.len() > 2 && wanted.last() == Some(&"0") {
        wanted.pop();
    }
    wanted.len() >= 2 && numbers(folder).windows(wanted.len()).any(|run| run == wanted)
}
