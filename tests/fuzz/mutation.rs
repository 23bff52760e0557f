//! A few small edits to a text, with pieces that mean something to its parser.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

/// Pieces that trouble any parser: bytes that are not characters, case that changes length, invisible marks.
const AWKWARD: &[&str] = &[
    "",
    " ",
    "\0",
    "\n",
    "\r",
    "\t",
    "0",
    "9",
    "é",
    "İ",
    "ß",
    "٣",
    "🔑",
    "\u{200b}",
    "\u{a0}",
    "18446744073709551616",
];

#[derive(Clone, Debug)]
enum Change {
    Insert(String),
    Replace(String),
    Repeat,
    MoveToEnd,
    Capitalize,
    CutOff,
}

/// Each edit has a place, which wraps around, and a length, both in characters.
#[derive(Clone, Debug)]
pub struct Edits(Vec<(u16, u8, Change)>);

pub fn edits(pieces: &'static [&'static str]) -> impl Strategy<Value = Edits> {
    let piece = move || {
        prop_oneof![
            4 => select(pieces).prop_map(str::to_owned),
            2 => select(AWKWARD).prop_map(str::to_owned),
            1 => any::<char>().prop_map(String::from),
        ]
    };
    let change = prop_oneof![
        6 => piece().prop_map(Change::Insert),
        6 => piece().prop_map(Change::Replace),
        3 => select(&[Change::Repeat, Change::MoveToEnd, Change::Capitalize, Change::CutOff][..]),
    ];
    vec((any::<u16>(), prop_oneof![3 => 1..3_u8, 1 => 1..100_u8], change), 1..4).prop_map(Edits)
}

impl Edits {
    pub fn apply(&self, text: &str) -> String {
        self.0.iter().fold(text.to_owned(), |text, (place, length, change)| {
            let (before, rest) = split(&text, usize::from(*place) % (text.chars().count() + 1));
            let (span, after) = split(rest, usize::from(*length));
            match change {
                Change::Insert(piece) => [before, piece, rest].concat(),
                Change::Replace(piece) => [before, piece, after].concat(),
                Change::Repeat => [before, span, rest].concat(),
                Change::MoveToEnd => [before, after, span].concat(),
                Change::Capitalize => [before, &span.to_uppercase(), after].concat(),
                Change::CutOff => before.to_owned(),
            }
        })
    }
}

fn split(text: &str, characters: usize) -> (&str, &str) {
    text.split_at(text.char_indices().nth(characters).map_or(text.len(), |(at, _)| at))
}
