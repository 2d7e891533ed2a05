import type { Retention } from '../snapshot/retention.js';

/** One entry of the configuration's `schedules`: a cron pattern, and a rate ceiling or a job. */
export type Schedule = { readonly cron: string; readonly timeZone?: string; readonly datastore?: string } & (
  | { readonly job: 'ceiling'; readonly datastore: string; readonly maxRate: number }
  /** Without `disks`, the job is for all disks. */
  | { readonly job: 'drain' | 'scrub'; readonly disks?: readonly string[] }
  | SnapshotJob
);

export interface SnapshotJob {
  readonly job: 'snapshot';
  readonly disks?: readonly string[];
  /** The names of this job's snapshots begin with this, and the job deletes no other snapshots. */
  readonly name: string;
  readonly keep: Retention;
}
