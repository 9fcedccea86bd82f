"""Reads and changes topics' settings, as an operator would."""

from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource


def settings_of(bootstrap, graph, topics):
    admin = AdminClient({"bootstrap.servers": bootstrap})
    resources = {topic: ConfigResource("topic", f"{graph}.{topic}") for topic in topics}
    answers = admin.describe_configs(list(resources.values()))
    return {
        topic: {key: entry.value for key, entry in answers[resource].result().items()}
        for topic, resource in resources.items()
    }


def change_settings(bootstrap, graph, topics, settings):
    admin = AdminClient({"bootstrap.servers": bootstrap})
    entries = [ConfigEntry(*each, incremental_operation=AlterConfigOpType.SET) for each in settings.items()]
    resources = [ConfigResource("topic", f"{graph}.{topic}", incremental_configs=entries) for topic in topics]
    for answer in admin.incremental_alter_configs(resources).values():
        answer.result()
