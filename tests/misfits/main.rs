//! Types that do not fit. Each line must fail to compile, and its first error must have the advice that
//! is in the comment above it. `.ci/misfits` checks that.

#![allow(dead_code)]

use pinslot::{Collection, CollectionOptions, Engine, FixedMap, FixedTree, Unordered, fields};

#[derive(serde::Serialize, serde::Deserialize)]
struct User {
    email: String,
}

struct UserId(u64);

#[repr(C)]
struct Account {
    cents: i64,
    opened: u64,
}

fn string_value(engine: &Engine, options: CollectionOptions) {
    // Advice: for text or bytes use `str`
    let _: Collection<u64, String, Unordered> = engine.collection("", options).unwrap();
}

fn serde_value_without_wrapper(engine: &Engine) {
    // Advice: use `pinslot::Serde<User>`
    let _: FixedMap<u64, User> = engine.fixed_map("").unwrap();
}

fn bool_value(engine: &Engine) {
    // Advice: for a flag `u8`
    let _: FixedMap<u64, bool> = engine.fixed_map("").unwrap();
}

fn usize_key(engine: &Engine) {
    // Advice: an integer other than `usize`
    let _: FixedMap<usize, u64> = engine.fixed_map("").unwrap();
}

fn float_key(engine: &Engine) {
    // Advice: a tuple of two to four keys
    let _: FixedTree<f64, u64> = engine.fixed_tree("").unwrap();
}

fn newtype_key(engine: &Engine) {
    // Advice: implement `pinslot::CustomKey`
    let _: FixedMap<UserId, u64> = engine.fixed_map("").unwrap();
}

fn borrowed_field_in_key(engine: &Engine) {
    // Advice: in a tuple, use `String` for `str`
    let _: FixedTree<(&str, u64), u64> = engine.fixed_tree("").unwrap();
}

fn range_of_first_field_without_tuple(orders: &FixedTree<(u32, u64), u64>) {
    // Advice: `(10..20,)` for a range of the first
    let _ = orders.range(10..20);
}

fn range_before_field(orders: &FixedTree<(u32, u64), u64>) {
    // Advice: give the leading fields and then a range of the next
    let _ = orders.range((10..20, 7));
}

fn range_of_wrong_type(orders: &FixedTree<(u32, u64), u64>) {
    // Advice: is not a range of keys of type `(u32, u64)`
    let _ = orders.range((7, "a"..));
}

fn prefix_of_wrong_type(orders: &FixedTree<(u32, u64), u64>) {
    // Advice: the prefix of a tuple is its first field
    let _ = orders.prefix("ann");
}

fn field_left_out() {
    // Advice: missing field `opened`
    let _ = fields!(Account { cents });
}

fn prefix_of_borrowed_fields(paths: &FixedTree<(String, String, u64), u64>) {
    // Advice: use `range((first, second, ..))`
    let _ = paths.prefix(&("a", "b"));
}
