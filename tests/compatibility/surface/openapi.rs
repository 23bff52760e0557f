//! The operations, parameters, fields and enum values that the served OpenAPI document describes.

use serde_json::Value;

use crate::harness::Fields;

pub fn lines(document: &Value) -> Vec<String> {
    let mut lines = Vec::new();
    for (path, operations) in entries(&document["paths"]) {
        for (method, operation) in entries(operations) {
            let route = format!("api {} {path}", method.to_uppercase());
            for parameter in items(&operation["parameters"]) {
                let name = format!("{route} {} {}", parameter.text("in"), parameter.text("name"));
                add_schema(document, &parameter["schema"], name, &[], &mut lines);
            }
            let mut bodies = vec![("request".to_owned(), &operation["requestBody"])];
            // The error bodies are the same for all routes, and `answers.jsonl` has examples of them.
            let successes = entries(&operation["responses"]).filter(|(status, _)| status.starts_with('2'));
            bodies.extend(successes.map(|(status, response)| (status.clone(), response)));
            for (part, body) in bodies {
                for (_, content) in entries(&body["content"]) {
                    add_schema(document, &content["schema"], format!("{route} {part} "), &[], &mut lines);
                }
            }
            lines.push(route);
        }
    }
    lines
}

/// Fields are named by their place in the body, so that a schema can be renamed. `within` stops recursive schemas.
fn add_schema(document: &Value, schema: &Value, name: String, within: &[&str], lines: &mut Vec<String>) {
    if let Some(reference) = schema["$ref"].as_str().filter(|reference| !within.contains(reference)) {
        let target = document.pointer(reference.trim_start_matches('#')).unwrap();
        return add_schema(document, target, name, &[within, &[reference]].concat(), lines);
    }
    for part in
        ["allOf", "anyOf", "oneOf"].iter().flat_map(|kind| items(&schema[kind])).chain(schema.get("items"))
    {
        add_schema(document, part, name.clone(), within, lines);
    }
    for (field, schema) in entries(&schema["properties"]) {
        add_schema(document, schema, format!("{name}.{field}"), within, lines);
    }
    lines.extend(items(&schema["enum"]).map(|value| format!("{name} = {value}")));
    lines.push(name.trim_end().to_owned());
}

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}
