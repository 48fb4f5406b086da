"""An untested belief buys a trial, not a leap: one bounded step, judged by the requests that users got."""
