import type { Reopening } from '../../host/reopening.js';
import type { SchedulerParts } from '../../scheduler/parts.js';
import type { RateControl } from '../../scheduler/rate-control.js';
import type { Config } from '../config/config.js';
import type { AgentListeners, Platform } from './platform.js';

/** What the commands and the status pick their needs from. */
export interface AgentParts extends SchedulerParts {
  readonly config: Config;
  readonly platform: Platform;
  readonly listeners: AgentListeners;
  readonly rates: RateControl;
  readonly reopening: Reopening;
}
