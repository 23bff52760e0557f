//! Reads a readme or a changelog, with WordPress's `== Headings ==` or Markdown's.

use super::header::Header;

/// A text is cut to fit in a release's notes, of 64 KiB.
const TEXT_BYTES_MAX: usize = 60 << 10;
const CUT_NOTE: &str = "\n\n[The rest is in the zip.]";

pub(super) struct Readme(String);

impl Readme {
    pub fn new(text: &str) -> Self {
        Self(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n"))
    }

    pub fn header(&self) -> Header {
        Header::new(&self.0)
    }

    pub fn whole(&self) -> Option<String> {
        as_notes(&self.0)
    }

    /// Ends at the next heading of its level or above, unless that names a version, as a changelog's entries do.
    pub fn section(&self, title: &str) -> Option<String> {
        let mut lines = self.0.lines();
        let is_it = |(_, found): &(usize, &str)| found.replace(' ', "").eq_ignore_ascii_case(title);
        let (level, _) = lines.find_map(|line| heading(line).filter(is_it))?;
        let ends = |(other, title): (usize, &str)| other <= level && !names_a_version(title);
        as_notes(&Vec::from_iter(lines.take_while(|line| !heading(line).is_some_and(ends))).join("\n"))
    }
}

/// The level, of which 1 is the highest, and the title.
fn heading(line: &str) -> Option<(usize, &str)> {
    let line = line.trim();
    let count = |mark| line.len() - line.trim_start_matches(mark).len();
    let level = match (count('='), count('#')) {
        (marks @ 1..=3, _) => 4 - marks,
        (_, marks @ 1..) if line[marks..].starts_with(' ') => marks,
        _ => return None,
    };
    Some((level, line.trim_matches(['=', '#', ' ', ':']))).filter(|(_, title)| !title.is_empty())
}

fn names_a_version(title: &str) -> bool {
    title.as_bytes().windows(3).any(|three| matches!(three, [b'0'..=b'9', b'.', b'0'..=b'9']))
}

fn as_notes(text: &str) -> Option<String> {
    let text = text.trim();
    if text.len() <= TEXT_BYTES_MAX {
        return (!text.is_empty()).then(|| text.to_owned());
    }
    let end = (0..=TEXT_BYTES_MAX).rfind(|end| text.is_char_boundary(*end))?;
    let whole_lines = text[..end].rsplit_once('\n').map_or(&text[..end], |(lines, _)| lines);
    Some(format!("{}{CUT_NOTE}", whole_lines.trim_end()))
}
