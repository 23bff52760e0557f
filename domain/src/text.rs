//! Limits on the text that callers supply. A failed check returns the problem, and the caller adds the field's name.

pub const IDENTIFIER_CHARS_MAX: usize = 500;
pub const NAME_CHARS_MAX: usize = 200;
pub const REASON_CHARS_MAX: usize = 2_000;
const SLUG_CHARS_MAX: usize = 64;

/// Strips white space, and the invisible characters that come along when text is copied from a page or a mail.
pub fn trim_pasted(text: &str) -> &str {
    text.trim_matches(|c: char| {
        c.is_whitespace()
            || matches!(c, '\u{200B}'..='\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2060}' | '\u{FEFF}')
    })
}

/// Text that is not blank, holds no NUL and has at most `chars_max` characters.
pub fn check_bounded(text: &str, chars_max: usize) -> Result<(), String> {
    if text.trim().is_empty() {
        Err("must not be empty".to_owned())
    } else if text.contains('\0') {
        Err("must not contain NUL".to_owned())
    } else if text.chars().count() > chars_max {
        Err(format!("must have at most {chars_max} characters"))
    } else {
        Ok(())
    }
}

pub fn check_name(text: &str) -> Result<(), String> {
    check_bounded(text, NAME_CHARS_MAX)
}

pub fn check_slug(text: &str) -> Result<(), String> {
    check_bounded(text, SLUG_CHARS_MAX)?;
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    if text.starts_with(is_plain) && text.chars().all(|c| is_plain(c) || matches!(c, '-' | '_')) {
        Ok(())
    } else {
        Err("must be lowercase letters, digits, '-' and '_', and start with a letter or digit".to_owned())
    }
}

/// A list of at most `items_max` names.
pub fn check_names(names: &[String], items_max: usize) -> Result<(), String> {
    if names.len() > items_max {
        return Err(format!("must have at most {items_max} items"));
    }
    names.iter().try_for_each(|name| check_name(name).map_err(|problem| format!("each item {problem}")))
}
