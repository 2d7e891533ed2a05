import { randomBytes } from 'node:crypto';
import type { Environment } from '../../io/environment.js';
import { systemFiles } from '../../io/system-files.js';
import { systemClock } from '../../util/clock.js';
import type { Logger } from '../../util/logger.js';

/** The real files and clock, as opposed to those of a simulation. */
export function systemEnvironment(logger: Logger): Environment {
  return { files: systemFiles, clock: systemClock, logger, randomId: () => randomBytes(16).toString('hex') };
}
