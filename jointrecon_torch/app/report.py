def report_html(experiment, result, plain, metrics, config):
    return "<!doctype html><title>jointrecon</title>"
