//! The `Config` to recommend. Short runs are noisy, so the default stands unless another method
//! beats it clearly in every round.

use super::results::{Advice, Backend, Syncing, Trial};

const LEAD_MIN: f64 = 0.1;

/// The first of `trials` is the default.
pub fn advise(trials: &[Trial]) -> Advice {
    let default = &trials[0];
    let least_lead = |trial: &Trial| {
        let rounds = trial.round_scores.iter().zip(&default.round_scores);
        rounds.map(|(score, default)| score / default - 1.0).fold(f64::INFINITY, f64::min)
    };
    let leads = trials.iter().map(|trial| (trial.method, least_lead(trial)));
    let best = leads.filter(|&(_, lead)| lead >= LEAD_MIN).max_by(|a, b| a.1.total_cmp(&b.1));

    let (mut config, default_name) = (String::from("Config::default()"), default.method.name());
    let Some((method, lead)) = best else {
        let reason = format!(
            "No other method beat the default, {default_name}, by {:.0}% in every round.",
            100.0 * LEAD_MIN
        );
        return Advice { config, reason };
    };
    if method.backend == Backend::Blocking && default.method.backend != Backend::Blocking {
        config += ".io_backend(IoBackend::Blocking)";
    }
    if method.sync == Syncing::Dsync {
        config += ".sync_method(SyncMethod::Dsync)";
    }
    let reason = format!(
        "{} beat the default, {default_name}, by {:.0}% or more in every round.",
        method.name(),
        (100.0 * lead).floor()
    );
    Advice { config, reason }
}

#[test]
fn one_lucky_round_does_not_unseat_the_default() {
    let config_for = |scores: [f64; 2]| {
        let trial = |sync, scores: [f64; 2]| Trial {
            method: super::results::Method { backend: Backend::IoUring, sync },
            points: Vec::new(),
            round_scores: scores.into(),
        };
        advise(&[trial(Syncing::Fdatasync, [100.0; 2]), trial(Syncing::Dsync, scores)]).config
    };
    assert_eq!(config_for([300.0, 105.0]), "Config::default()");
    assert_eq!(config_for([120.0, 115.0]), "Config::default().sync_method(SyncMethod::Dsync)");
}
