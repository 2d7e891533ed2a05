/** What `forebay serve` and `openDisk` make of the options that they share. */
import { MAX_AGE_IN_WINDOWS, type OpenSettings } from '../engine/locked-disk.js';

export interface ParsedDiskOptions extends Pick<OpenSettings, 'order' | 'mode' | 'cachePolicy' | 'cacheSize'> {
  size?: number;
  stagingSize: number;
  window: number;
  maxAge?: number;
  ioTimeout: number;
  format?: 'raw';
}

export function settingsOf(options: ParsedDiskOptions): OpenSettings {
  const { order, mode, cachePolicy, cacheSize } = options;
  return {
    sizeBytes: options.size,
    capacityBytes: options.stagingSize,
    windowMs: options.window,
    maxAgeMs: options.maxAge ?? options.window * MAX_AGE_IN_WINDOWS,
    order,
    mode,
    cachePolicy,
    cacheSize,
    ioTimeoutMs: options.ioTimeout,
    knownRaw: options.format === 'raw',
  };
}
