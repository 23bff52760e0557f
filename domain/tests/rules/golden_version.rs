//! The version of a line in the golden files, which hold payloads alone.

/// A purchase's lines of version 2 are those of 2 July.
pub fn version_of(payload: &str) -> &'static str {
    let has = |text| payload.contains(text);
    let is_second = has("by_member")
        || has("edd_price_id")
        || (has("ReleasePublished") && has("audience"))
        || payload.starts_with(r#"{"at":"2027-07-02"#)
        || (has("ApiKeyIssued") && (has("expires_at") || has(r#""scope":"support""#)));
    if is_second { "2" } else { "1" }
}
