import { resolve } from 'node:path';
import { errorCode, errorMessage, UsageError } from '../../util/errors.js';
import { readLines } from './lines.js';
import { RowError } from './problem.js';
import { AnyReader } from './recognise.js';
import { Tally } from './tally.js';
import { layOut, type Trace } from './timeline.js';

/** Reads files of any known format as one trace. */
export async function readTrace(paths: readonly string[]): Promise<Trace> {
  const twice = paths.find((path, index) => paths.findIndex((it) => resolve(it) === resolve(path)) < index);
  if (twice) throw new UsageError(`${twice} is named twice. To repeat a trace, use --hosts, or count in a scenario.`);
  const tally = new Tally();
  for (const path of paths) {
    const reader = new AnyReader(tally, paths.length === 1);
    let current = 1;
    tally.startFile();
    try {
      await readLines(path, (text, line) => reader.take(text, (current = line)));
      reader.finish();
    } catch (error) {
      throw explain(error, path, current);
    }
  }
  if (tally.totalBytes === 0)
    throw new UsageError(`there are no writes in ${paths.join(', ')}. Use a trace that has some.`);
  return layOut(tally);
}

function explain(error: unknown, path: string, line: number): unknown {
  if (error instanceof RowError) return new UsageError(`${path}, line ${error.line ?? line}: ${error.message}`);
  const code = errorCode(error);
  if (code?.startsWith('Z_'))
    return new UsageError(`${path} is cut short or damaged (gzip: ${errorMessage(error)}). Copy or compress it again.`);
  return code ? new UsageError(`cannot read the trace ${path}: ${errorMessage(error)}`) : error;
}
