export interface Progress {
  readonly doneBytes: number;
  readonly totalBytes: number;
}

/** Called now and then while a long command runs, such as a drain or a copy. */
export type ProgressListener = (progress: Progress) => void;
