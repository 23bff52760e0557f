//! The bytes that are signed: those of Python's `json.dumps(payload, sort_keys=True)`.

use ledger_store::{Error, Result};
use serde_json::{Map, Value};

/// Refuses floats, which languages print differently.
pub fn canonical_json(payload: &Map<String, Value>) -> Result<String> {
    let mut json = String::new();
    write_object(payload, &mut json)?;
    Ok(json)
}

fn write(value: &Value, json: &mut String) -> Result<()> {
    match value {
        Value::Number(number) if number.is_f64() => {
            return Err(Error::Internal("a signed payload must hold no floats".to_owned()));
        }
        Value::Null | Value::Bool(_) | Value::Number(_) => json.push_str(&value.to_string()),
        Value::String(text) => write_text(text, json),
        Value::Object(fields) => write_object(fields, json)?,
        Value::Array(items) => {
            json.push('[');
            for (index, item) in items.iter().enumerate() {
                json.push_str(if index == 0 { "" } else { ", " });
                write(item, json)?;
            }
            json.push(']');
        }
    }
    Ok(())
}

fn write_object(fields: &Map<String, Value>, json: &mut String) -> Result<()> {
    // Whether a `Map` is sorted depends on features that any crate can turn on. UTF-8 sorts by code point, as
    // Python does.
    let mut fields = Vec::from_iter(fields);
    fields.sort_unstable_by_key(|(name, _)| *name);
    json.push('{');
    for (index, (name, value)) in fields.into_iter().enumerate() {
        json.push_str(if index == 0 { "" } else { ", " });
        write_text(name, json);
        json.push_str(": ");
        write(value, json)?;
    }
    json.push('}');
    Ok(())
}

fn write_text(text: &str, json: &mut String) {
    json.push('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => json.extend(['\\', character]),
            '\u{8}' => json.push_str("\\b"),
            '\u{c}' => json.push_str("\\f"),
            '\n' => json.push_str("\\n"),
            '\r' => json.push_str("\\r"),
            '\t' => json.push_str("\\t"),
            ' '..='~' => json.push(character),
            _ => json.extend(character.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}"))),
        }
    }
    json.push('"');
}
