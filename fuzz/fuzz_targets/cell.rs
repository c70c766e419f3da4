//! The readers of CSV cells and dates, compiled without the rest of the control plane.
#![no_main]

#[path = "../../crates/control/src/input/cell.rs"]
mod cell;
#[path = "../../crates/control/src/input/date.rs"]
mod date;

mod problem {
    pub struct Problem;
    pub type Outcome<T> = Result<T, Problem>;

    impl Problem {
        pub fn invalid(_field: &str, _problem: String) -> Self {
            Self
        }
    }
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    for field in ["paths", "users", "is_active", "quota_per_day"] {
        cell::parse(field, text, None).ok();
    }
    // A date that is taken without being told the order means the same in either order that takes it.
    if let Ok(time) = date::parse(text, None) {
        assert!(
            [date::Order::Dmy, date::Order::Mdy]
                .into_iter()
                .filter_map(|order| date::parse(text, Some(order)).ok())
                .all(|other| other == time)
        );
    }
    if let Ok(rule) = serde_json::from_value(cell::path_rule(text)) {
        cell::show_path_rule(&rule);
    }
});
