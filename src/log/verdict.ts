/** Decides whether a record that is broken or absent is the harmless end of the log, or lost data. */

/** What recovery knows of one sequence number. */
interface Evidence {
  /** `broken`: a part of the record is there and fails a checksum. */
  readonly state: 'whole' | 'broken' | 'absent';
  /** The head, the catalog, a summary or a later record's durable mark says that the record was durable. */
  readonly confirmed: boolean;
  /** A later record exists, or a part of one. That proves nothing of this one, since both may have been in flight. */
  readonly followed: boolean;
}

/**
 * `keep`: part of the log. `end`: the log stops here. `torn`: it stops here, after a write that was cut short and so
 * never acknowledged. Answers go out in order, so no record behind it was acknowledged either, and all of those are
 * dropped, however whole. `damage`: acknowledged data is lost.
 */
type Verdict = 'keep' | 'end' | 'torn' | 'damage';

export function judge({ state, confirmed, followed }: Evidence): Verdict {
  if (state === 'whole') return 'keep';
  if (confirmed) return 'damage';
  return state === 'broken' || followed ? 'torn' : 'end';
}
