/** How large a scenario may be. */
import { LEAST_CAPACITY_BYTES } from '../../log/layout.js';
import { formatSize, parseSize, TiB, wholeNumber, within } from '../../util/units.js';

const MOST_HOSTS = 10_000;
export const MOST_DISKS = 100_000;
/** Lower than `MOST_DISKS`, because each move of the balancer looks at every disk. */
export const MOST_BALANCED_DISKS = 10_000;
/** Each tick looks at every event. */
export const MOST_EVENTS = 1000;

export const parseHosts = wholeNumber(1, MOST_HOSTS);
export const parseSeed = wholeNumber(0, 2 ** 32 - 1);

/** A scenario's pool may stand for several real ones, so it may be larger than any one of them can be. */
export const parsePoolSize = within(parseSize, formatSize, LEAST_CAPACITY_BYTES, 4096 * TiB);
