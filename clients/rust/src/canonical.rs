//! The bytes that are signed: those of Python's `json.dumps(payload, sort_keys=True)`.

use serde_json::Value;

pub fn canonical(value: &Value) -> String {
    match value {
        Value::String(text) => quoted(text),
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(canonical)).join(", ")),
        Value::Object(fields) => {
            // Sort explicitly: any crate in the vendor's build can switch serde_json to insertion order.
            let mut fields = Vec::from_iter(fields);
            fields.sort_by_key(|(name, _)| *name);
            let fields =
                fields.into_iter().map(|(name, value)| format!("{}: {}", quoted(name), canonical(value)));
            format!("{{{}}}", Vec::from_iter(fields).join(", "))
        }
        scalar => scalar.to_string(),
    }
}

/// Quotes with JSON's usual escapes, and with `\uXXXX` for DEL and every character above it.
fn quoted(text: &str) -> String {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte) if byte < 0x7f => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    Value::from(text).to_string().encode_utf16().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn matches_python() {
        let payload =
            json!({"😀": [], "\u{ffff}": {}, "b": [1, -2, null, true], "a": "é\"\\/\n\u{8}\u{1f}\u{7f}"});
        assert_eq!(
            super::canonical(&payload),
            r#"{"a": "\u00e9\"\\/\n\b\u001f\u007f", "b": [1, -2, null, true], "\uffff": {}, "\ud83d\ude00": []}"#
        );
    }
}
