import type { SharedState } from '../catalog/record.js';
import type { Election } from '../cluster/election.js';
import type { HostParts } from '../host/parts.js';
import type { BalanceSettings } from '../placement/hosts.js';
import type { Placement, PlacementSettings } from './placement.js';
import type { Schedule } from './schedule.js';

interface SchedulerSettings extends PlacementSettings {
  /** The configuration's file. */
  readonly path: string;
  readonly copies: SharedState['copies'];
  readonly balance: BalanceSettings;
  readonly schedules: readonly Schedule[];
  readonly timeZone: string;
}

/** What the scheduler's functions pick their needs from. */
export interface SchedulerParts extends HostParts {
  readonly config: HostParts['config'] & SchedulerSettings;
  readonly placement: Placement;
  readonly election: Election;
}
