/** What one check found. `forebay doctor --json` prints these, and scripts rely on the names. */
export interface Result {
  readonly check: string;
  /**
   * A failure breaks a guarantee or stops an agent. A warning costs speed or space, or means that the check could not
   * decide.
   */
  readonly verdict: 'ok' | 'warning' | 'failure';
  readonly message: string;
  readonly fix: string | null;
}

export interface Finding extends Result {
  readonly subject: string;
}

/** How long one call to storage or Redis may take before it counts as hung. */
export const PATIENCE_MS = 5000;

export function ok(check: string, message: string): Result {
  return { check, verdict: 'ok', message, fix: null };
}

export function warning(check: string, message: string, fix: string): Result {
  return { check, verdict: 'warning', message, fix };
}

export function failure(check: string, message: string, fix: string): Result {
  return { check, verdict: 'failure', message, fix };
}

export function about(subject: string, results: readonly Result[]): Finding[] {
  return results.map((result) => ({ subject, ...result }));
}
