//! Listens to the engine's log.

use std::fmt::{self, Write};
use std::sync::{Arc, Mutex};

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

/// From now on, calls `listener` with each event's fields, on the thread that logs it.
pub fn listen(listener: impl Fn(Level, &str) + Send + Sync + 'static) {
    tracing::subscriber::set_global_default(Listener(listener)).unwrap();
}

/// From now on, collects warnings.
pub fn warnings() -> Arc<Mutex<String>> {
    let warnings = Arc::new(Mutex::new(String::new()));
    let sink = Arc::clone(&warnings);
    listen(move |level, text| {
        if level == Level::WARN {
            sink.lock().unwrap().push_str(text);
        }
    });
    warnings
}

struct Listener<F>(F);

impl<F: Fn(Level, &str) + 'static> Subscriber for Listener<F> {
    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| {
            writeln!(text, "{value:?}").unwrap();
        });
        self.0(*event.metadata().level(), &text);
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event()
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}
