import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';

const MAIN = fileURLToPath(new URL('main.js', import.meta.url));

/** Runs `npm run soak` with these arguments, for a test. The output includes standard error only if nothing was run. */
export function soak(...words) {
  return new Promise((resolve) => {
    execFile(process.execPath, [MAIN, ...words], { maxBuffer: Infinity }, (error, stdout, stderr) =>
      resolve({ status: error ? error.code : 0, stdout: stdout || stderr }),
    );
  });
}

/** How often a run's output says that a fault has struck, or that something else has happened. */
export function countIn(stdout, what) {
  return Number(new RegExp(`[:,] ${what} (\\d+)`).exec(stdout)?.[1] ?? 0);
}
