//! Compares an answer with the one that a release gave. Fields may be added; none may go or change.

use serde_json::{Value, json};

/// Stand for a value that depends on the clock or on chance. Only its type is compared.
const ANY_TEXT: &str = "<any text>";
const ANY_NUMBER: &str = "<any number>";

/// The answer to pin, given two runs of the same request: values that differ become placeholders.
pub fn common_part(first: &Value, second: &Value) -> Value {
    match (first, second) {
        (Value::Object(first), Value::Object(second)) if first.keys().eq(second.keys()) => {
            first.iter().map(|(name, value)| (name.clone(), common_part(value, &second[name]))).collect()
        }
        (Value::Array(first), Value::Array(second)) if first.len() == second.len() => {
            first.iter().zip(second).map(|(first, second)| common_part(first, second)).collect()
        }
        _ if first == second => first.clone(),
        (Value::String(_), Value::String(_)) => json!(ANY_TEXT),
        (Value::Number(_), Value::Number(_)) => json!(ANY_NUMBER),
        _ => panic!("two runs gave answers of different shapes: {first} and {second}"),
    }
}

/// One line for each place where `actual` departs from `pinned`. `path` names the value in those lines.
pub fn differences(path: &str, pinned: &Value, actual: &Value) -> Vec<String> {
    match (pinned, actual) {
        (Value::Object(pinned), Value::Object(actual)) => {
            let in_field = |(name, pinned): (&String, &Value)| match actual.get(name) {
                Some(actual) => differences(&format!("{path}.{name}"), pinned, actual),
                None => vec![format!("{path}.{name} is gone")],
            };
            pinned.iter().flat_map(in_field).collect()
        }
        (Value::Array(pinned), Value::Array(actual)) if pinned.len() == actual.len() => (0..pinned.len())
            .flat_map(|index| differences(&format!("{path}[{index}]"), &pinned[index], &actual[index]))
            .collect(),
        (_, Value::String(_)) if pinned == ANY_TEXT => Vec::new(),
        (_, Value::Number(_)) if pinned == ANY_NUMBER => Vec::new(),
        _ if pinned == actual => Vec::new(),
        _ => vec![format!("{path} was {pinned} and is {actual}")],
    }
}

#[test]
fn an_answer_may_gain_fields_but_not_lose_or_change_them() {
    let pinned = json!({"seats": [{"used": 1}], "expiry": null});
    let against = |actual| differences("", &pinned, &actual);

    assert_eq!(against(json!({"seats": [{"used": 1, "new": 2}], "expiry": null, "new": 3})), [""; 0]);
    assert_eq!(against(json!({"seats": [{"used": 1}]})), [".expiry is gone"]);
    assert_eq!(against(json!({"seats": [{"used": 2}], "expiry": null})), [".seats[0].used was 1 and is 2"]);
    assert_eq!(against(json!({"seats": [], "expiry": null})), [r#".seats was [{"used":1}] and is []"#]);
}

#[test]
fn a_value_that_varies_must_keep_its_type() {
    let pinned = common_part(&json!(["a", 1, "same"]), &json!(["b", 2, "same"]));
    let count = |actual| differences("", &pinned, &actual).len();

    assert_eq!(count(json!(["c", 3, "same"])), 0);
    assert_eq!(count(json!([3, null, "other"])), 3);
}
