import type { Files } from '../io/files.js';
import { ignoreUnlessNewer } from '../util/format.js';
import type { StoredLog } from './layout.js';
import { LogReader } from './reader.js';

/**
 * Fails if a newer Forebay wrote any of the log, and ignores every other problem. Call it before a change that is made
 * before the log is read or without reading it, as in salvaging or discarding a log.
 */
export async function refuseNewerLog(files: Files, log: StoredLog): Promise<void> {
  try {
    for await (const finding of new LogReader(files, log).read())
      if (finding.kind === 'segment') await finding.segment.file.close();
  } catch (error) {
    ignoreUnlessNewer(error);
  }
}
