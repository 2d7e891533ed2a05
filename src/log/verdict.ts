/** Decides whether a record that is broken or absent is the harmless end of the log, or lost data. */

/** What recovery knows of one sequence number. */
interface Evidence {
  /** `broken`: a part of the record is there and fails a checksum. */
  readonly state: 'whole' | 'broken' | 'absent';
  /** The head, the catalog or a summary says that the record was acknowledged. */
  readonly confirmed: boolean;
  /** A later record exists. Only one is ever in flight, so this one was complete before that was begun. */
  readonly followed: boolean;
}

/**
 * `keep`: part of the log. `end`: the log stops here. `torn`: it stops here, after a write that was cut short and so
 * never acknowledged. `damage`: acknowledged data is lost.
 */
type Verdict = 'keep' | 'end' | 'torn' | 'damage';

export function judge({ state, confirmed, followed }: Evidence): Verdict {
  if (state === 'whole') return 'keep';
  if (confirmed || followed) return 'damage';
  return state === 'broken' ? 'torn' : 'end';
}
