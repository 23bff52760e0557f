//! Reads `Name: value` lines as WordPress's `get_file_data` does.

/// WordPress looks no further into a file.
pub(super) const BYTES_MAX: u64 = 8 << 10;

pub(super) struct Header(String);

impl Header {
    pub fn new(text: &str) -> Self {
        Self(text.to_owned())
    }

    /// The first line with this name counts, even if it has no value.
    pub fn field(&self, name: &str) -> Option<&str> {
        let value = self.0.split(['\r', '\n']).find_map(|line| {
            let line = line.trim_start_matches([' ', '\t']);
            let line =
                after(line, "<?php").unwrap_or(line).trim_start_matches([' ', '\t', '/', '*', '#', '@']);
            after(line, name)?.strip_prefix(':')
        })?;
        let end = ["*/", "?>"].iter().filter_map(|end| value.find(end)).min().unwrap_or(value.len());
        Some(value[..end].trim_ascii()).filter(|value| !value.is_empty())
    }

    /// The number in a value such as `7.4`, `7.4+` or `WordPress 5.8 or later`.
    pub fn version_number(&self, name: &str) -> Option<String> {
        let from_digit = self.field(name)?.trim_start_matches(|c: char| !c.is_ascii_digit());
        let number = from_digit.split(|c: char| !c.is_ascii_digit() && c != '.').next()?;
        Some(number.trim_end_matches('.').to_owned()).filter(|number| !number.is_empty())
    }
}

/// Like `strip_prefix`, in either case.
fn after<'text>(text: &'text str, prefix: &str) -> Option<&'text str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}
