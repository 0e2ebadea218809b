# Sourced by the fitting jobs.

# Runs a command. If a signal stops it while the job is still wanted, requeues the job.
run_and_requeue() {
    local child='' signalled='' status job=$SLURM_JOB_ID
    # Always as USR1: srun passes that on to its tasks, but answers TERM by killing them.
    trap 'signalled=1; [[ -z $child ]] || kill -USR1 "$child" 2>/dev/null' USR1 TERM
    "$@" &
    child=$!
    [[ -z $signalled ]] || kill -USR1 "$child"
    # A trap ends `wait` early, while the command is still saving its checkpoint.
    while kill -0 "$child" 2>/dev/null; do wait "$child"; done
    wait "$child"
    status=$?

    case $status in
        0) return 0 ;;
        "$((128 + $(kill -l USR1)))" | "$((128 + $(kill -l TERM)))") ;;
        *) [[ -n $signalled ]] || return "$status" ;;
    esac
    # The bare id of an array's last task stands for the whole array.
    [[ -z ${SLURM_ARRAY_JOB_ID-} ]] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    # A job that was cancelled, or that SLURM is requeueing by itself, is no longer RUNNING.
    [[ $(squeue --noheader --jobs="$job" --format=%T) == RUNNING ]] || return "$status"
    if ((${SLURM_RESTART_COUNT:-0} >= ${LIT_MSSM_MAX_REQUEUES:-20})); then
        echo "error: job $job has reached its limit of requeues; submit it with more --time" >&2
    else
        echo "Requeueing job $job"
        scontrol requeue "$job"
    fi
    return "$status"
}
